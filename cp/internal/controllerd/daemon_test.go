package controllerd

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/big"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/cp/internal/secret"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

var (
	must     = rtnltest.Must
	loopback = netip.MustParseAddrPort("127.0.0.1:6653")
)

// start runs a controller in the test's own namespace, and returns how to reload it.
func start(t *testing.T, config Config) (reload func()) {
	config.Listen, config.HTTP, config.Channel = loopback, "127.0.0.1:7182", channel.Config{Bootstrap: inband.None}
	signals, done := make(chan os.Signal), make(chan error)
	go func() { done <- Run(t.Context(), config, signals, slog.New(slog.DiscardHandler)) }()
	t.Cleanup(func() { must(t, <-done) })
	shows(t, "/", "/topology")
	return func() { signals <- syscall.SIGHUP }
}

func shows(t *testing.T, path, text string) {
	t.Helper()
	nettest.Eventually(t, rtnltest.Patience, func() error {
		response, err := http.Get("http://127.0.0.1:7182" + path)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if body, _ := io.ReadAll(response.Body); !strings.Contains(string(body), text) {
			return fmt.Errorf("%s lacks %q:\n%s", path, text, body)
		}
		return nil
	})
}

// serveSwitch runs our switch's state machine on a connection, until that ends.
func serveSwitch(name string, c net.Conn) error {
	defer c.Close()
	sw := datapath.New(datapath.Config{Name: name, Address: inband.DefaultAddress(name, loopback), Bootstrap: inband.None}, time.Now())
	sw.Connect(time.Now(), 1, true)
	scanner := bufio.NewScanner(c)
	for scanner.Split(openflow.Split); scanner.Scan(); {
		sw.Message(time.Now(), 1, scanner.Bytes())
		for _, sent := range sw.Drain().Sent {
			for m := range sent.Messages {
				raw, _ := openflow.Append(nil, sent.XID, m)
				if _, err := c.Write(raw); err != nil {
					return err
				}
			}
		}
	}
	return scanner.Err()
}

func TestABadReloadChangesNothing(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		file, policies := filepath.Join(t.TempDir(), "catalogue"), make(chan error, 1)
		write := func(text string) { must(t, os.WriteFile(file, []byte(text), 0o600)) }
		write("prefix a 10.0.0.0/8\n")
		policies <- nil
		reload := start(t, Config{Catalogue: file, Policy: func() ([]policy.Requirement, error) { return nil, <-policies }})
		shows(t, "/healthz", "a is disconnected")
		c, err := net.Dial("tcp", loopback.String())
		must(t, err)
		go func() { _ = serveSwitch("a", c) }() // It ends with the controller.
		shows(t, "/switches", `"state":"operating"`)
		shows(t, "/healthz", "ok")
		shows(t, "/metrics", "magnalium_controller_routing_rules 1\n")

		write("prefix a 10.0.0.0/8 fd00::/8\nlink a\n")
		reload()
		shows(t, "/healthz", "catalogue:2: expected")
		write("prefix a 10.0.0.0/8 fd00::/8\n")
		policies <- errors.New("a bad policy")
		reload()
		shows(t, "/healthz", "a bad policy")
		shows(t, "/topology", `"prefixes":1`)

		policies <- nil
		reload()
		shows(t, "/metrics", "magnalium_controller_routing_rules 2\n")
		shows(t, "/metrics", `magnalium_controller_reloads_total{result="refused"} 2`)
		shows(t, "/healthz", "ok")

		response, err := http.Post("http://127.0.0.1:7182/topology", "", nil)
		must(t, err)
		if response.Body.Close(); response.StatusCode != http.StatusMethodNotAllowed {
			t.Errorf("a POST gets %s", response.Status)
		}
	})
}

// selfSigned returns a certificate that is its own authority.
func selfSigned(t *testing.T) secret.TLSFiles {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	file := filepath.Join(t.TempDir(), "both.pem")
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	must(t, os.WriteFile(file, text, 0o600))
	return secret.TLSFiles{Cert: file, Key: file, CA: file}
}

func TestTLSAdmitsOnlyTrustedSwitches(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		trusted, stranger := selfSigned(t), selfSigned(t)
		stranger.CA = trusted.CA
		start(t, Config{TLS: trusted})
		dial := func(files secret.TLSFiles) net.Conn {
			config, err := files.Server()
			must(t, err)
			c, err := net.Dial("tcp", loopback.String())
			must(t, err)
			must(t, c.SetDeadline(time.Now().Add(rtnltest.Patience)))
			return tls.Client(c, secret.Client(config, loopback.Addr()))
		}
		if err := serveSwitch("stranger", dial(stranger)); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the stranger's connection ended with %v", err)
		}
		c := dial(trusted)
		go func() { _ = serveSwitch("a", c) }() // It ends with the controller.
		shows(t, "/switches", `[{"name":"a"`)
		shows(t, "/metrics", "magnalium_controller_sessions_total 1\n")
	})
}

func TestListensOnAnAddressThatIsNotYetThere(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		l, err := listen(t.Context(), netip.MustParseAddrPort("10.255.0.1:6653"))
		must(t, err)
		l.Close()
	})
}
