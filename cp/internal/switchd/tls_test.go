package switchd_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/cp/internal/secret"
	"github.com/magnalium/magnalium/cp/sdn"
)

type identity struct {
	files secret.TLSFiles
	cert  *x509.Certificate
	key   *ecdsa.PrivateKey
}

// issue makes a certificate, or with no signer an authority.
func issue(t *testing.T, name string, signer *identity, addresses ...net.IP) *identity {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	dir := t.TempDir()
	id := &identity{key: key, files: secret.TLSFiles{Cert: filepath.Join(dir, "cert"), Key: filepath.Join(dir, "key")}, cert: &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour), IPAddresses: addresses,
		IsCA: signer == nil, BasicConstraintsValid: true,
	}}
	if signer == nil {
		signer = id
	}
	id.files.CA = signer.files.Cert
	cert, err := x509.CreateCertificate(rand.Reader, id.cert, signer.cert, key.Public(), signer.key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	must(t, os.WriteFile(id.files.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600))
	must(t, os.WriteFile(id.files.Key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	return id
}

func TestTLSAdmitsOnlyTheRightPeers(t *testing.T) {
	isolated(t, func(t *testing.T, r router) {
		authority, controller := issue(t, "authority", nil), netip.MustParseAddrPort("127.0.0.1:6653")
		own, friend := issue(t, "switch", authority).files, issue(t, "friend", authority).files
		stranger := issue(t, "stranger", issue(t, "another authority", nil)).files
		stranger.CA = own.CA
		l := listenAs(t, controller)
		s := r.start(sdn.SwitchOptions{Name: "a", Controller: controller, Listen: listen, Bootstrap: sdn.None, TLSCert: own.Cert, TLSKey: own.Key, TLSCA: own.CA})

		answer := func(files secret.TLSFiles) (*tls.Conn, error) {
			config, err := files.Server()
			must(t, err)
			// The switch's attempts overlap, and it closes all but one unused.
			used := false
			config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { used = true; return nil, nil }
			for {
				plain, err := l.Accept()
				must(t, err)
				conn := tls.Server(plain, config)
				if err := conn.Handshake(); used {
					return conn, err
				}
			}
		}
		for _, wrong := range []secret.TLSFiles{stranger, issue(t, "elsewhere", authority, net.IP{10, 0, 0, 1}).files} {
			if _, err := answer(wrong); err == nil {
				t.Errorf("the switch took a wrong controller")
			}
		}
		s.await("unknown authority.*not 127.0.0.1")
		conn, err := answer(friend)
		must(t, err)
		next[openflow.Hello](newPeer(t, conn))

		show := func(f secret.TLSFiles) string {
			return fmt.Sprintf("ovs-ofctl -O OpenFlow13 -p %s -c %s -C %s show ssl:%s", f.Key, f.Cert, f.CA, listen)
		}
		r.await(show(friend), "OFPT_FEATURES_REPLY")
		for _, command := range []string{show(stranger), ofctl("show")} {
			if out, err := r.try(command); err == nil {
				t.Errorf("%s was served:\n%s", command, out)
			}
		}
		anonymous := tls.Client(dial(t), &tls.Config{InsecureSkipVerify: true})
		if _, err := anonymous.Read(make([]byte, 1)); err == nil {
			t.Error("a client with no certificate was served")
		}
	})
}
