// Package secret loads the certificates and keys of a switch or a controller. Its
// errors never quote one.
package secret

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"

	"github.com/magnalium/magnalium/internal/textfile"
)

const maxPEMFile = 1 << 20

// TLSFiles name the PEM files of one end of a connection: its own certificate and
// key, and the authorities that it trusts to sign the other end's.
type TLSFiles struct{ Cert, Key, CA string }

// Check says why f is neither whole nor empty.
func (f TLSFiles) Check() error {
	if f != (TLSFiles{}) && (f.Cert == "" || f.Key == "" || f.CA == "") {
		return errors.New("--tls-cert, --tls-key and --tls-ca must be given together")
	}
	return nil
}

// Server returns a configuration that demands a client's certificate, or nil if f is empty.
func (f TLSFiles) Server() (*tls.Config, error) {
	if f == (TLSFiles{}) {
		return nil, nil
	}
	var texts [3][]byte
	for i, file := range [...]string{f.Cert, f.Key, f.CA} {
		text, err := textfile.Read(file, maxPEMFile)
		if err != nil {
			return nil, fmt.Errorf("TLS: %w", err)
		}
		texts[i] = []byte(text)
	}
	own, err := tls.X509KeyPair(texts[0], texts[1])
	if err != nil {
		return nil, fmt.Errorf("%s and %s: %w", f.Cert, f.Key, err)
	}
	trusted := x509.NewCertPool()
	if !trusted.AppendCertsFromPEM(texts[2]) {
		return nil, fmt.Errorf("%s holds no certificate in PEM", f.CA)
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{own},
		ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: trusted, SessionTicketsDisabled: true,
	}, nil
}

// Client turns a Server configuration, or nil, into one for dialling a controller.
// The controller's certificate must be from a trusted authority. It must name the
// address only if it names any, since those that ovs-pki makes do not.
func Client(server *tls.Config, controller netip.Addr) *tls.Config {
	if server == nil {
		return nil
	}
	verify := func(state tls.ConnectionState) error {
		leaf := state.PeerCertificates[0]
		options := x509.VerifyOptions{Roots: server.ClientCAs, Intermediates: x509.NewCertPool()}
		for _, c := range state.PeerCertificates[1:] {
			options.Intermediates.AddCert(c)
		}
		if len(leaf.IPAddresses) > 0 {
			options.DNSName = controller.String()
		}
		_, err := leaf.Verify(options)
		return err
	}
	// The usual verification, which insists on a name, gives way to that above.
	return &tls.Config{MinVersion: tls.VersionTLS12, Certificates: server.Certificates, InsecureSkipVerify: true, VerifyConnection: verify}
}
