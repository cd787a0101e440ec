package olsr

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
	"github.com/magnalium/magnalium/olsr/internal/report"
)

// envBinary names a magnalium program, which TestMain builds if it is not set.
const envBinary = "MAGNALIUM_TEST_BINARY"

func TestMain(m *testing.M) {
	if os.Getenv(envBinary) == "" {
		dir, err := os.MkdirTemp("", "olsr-test-")
		defer os.RemoveAll(dir)
		program := filepath.Join(dir, "magnalium")
		build := exec.Command("go", "build", "-buildvcs=false", "-o", program, "../cmd/magnalium")
		build.Stderr = os.Stderr
		if err = errors.Join(err, build.Run(), os.Setenv(envBinary, program)); err != nil {
			panic(err)
		}
	}
	m.Run()
}

var must = rtnltest.Must

// eventually is patient, because the machine may be busy.
func eventually(t testing.TB, check func() error) {
	t.Helper()
	nettest.Eventually(t, 2*rtnltest.Patience, check)
}

// A host is a network namespace with an address of each family on its loopback.
type host struct {
	t     testing.TB
	id    int
	ns    netns.NsHandle
	nl    *netlink.Handle
	addrs [2]netip.Addr
	// echoes holds a socket on each address that answers every datagram.
	echoes [2]*net.UDPConn
}

const echoPort = 7

func (h *host) in(do func() error) error {
	return nettest.OnSpareThread(func() error {
		if err := netns.Set(h.ns); err != nil {
			return err
		}
		return do()
	})
}

func newHost(t testing.TB, id int) *host {
	h := &host{t: t, id: id, addrs: [2]netip.Addr{
		netip.MustParseAddr(fmt.Sprint("10.255.0.", id)), netip.MustParseAddr(fmt.Sprint("fd00:ff::", id)),
	}}
	if err := nettest.OnSpareThread(func() (err error) {
		if h.ns, err = netns.New(); err == nil {
			h.nl, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		}
		return err
	}); err != nil {
		nettest.Skipf(t, "needs network namespaces: %v", err)
	}
	t.Cleanup(func() { h.nl.Close(); h.ns.Close() })
	h.sysctl("ipv6/conf/default/accept_dad", "0")
	must(t, h.nl.LinkSetUp(h.link("lo")))
	for family, a := range h.addrs {
		must(t, h.nl.AddrAdd(h.link("lo"), rtnltest.Addr(netip.PrefixFrom(a, a.BitLen()).String())))
		// An IPv6 address takes a moment to become usable.
		eventually(t, func() (err error) {
			h.echoes[family], err = h.listen(a, echoPort)
			return err
		})
		t.Cleanup(func() { h.echoes[family].Close() })
		go echo(h.echoes[family])
	}
	return h
}

func echo(c *net.UDPConn) {
	buf := make([]byte, 16)
	for {
		n, from, err := c.ReadFromUDPAddrPort(buf)
		if err != nil {
			return
		}
		_, _ = c.WriteToUDPAddrPort(buf[:n], from) // There may be no route back yet.
	}
}

func (h *host) listen(a netip.Addr, port uint16) (c *net.UDPConn, err error) {
	err = h.in(func() error {
		c, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(a, port)))
		return err
	})
	return c, err
}

func (h *host) sysctl(name, value string) {
	must(h.t, h.in(func() error { return os.WriteFile("/proc/sys/net/"+name, []byte(value), 0) }))
}

func (h *host) link(name string) netlink.Link {
	l, err := h.nl.LinkByName(name)
	must(h.t, err)
	return l
}

// to returns the interface towards another host.
func (h *host) to(other *host) netlink.Link { return h.link(fmt.Sprint("to", other.id)) }

// wire joins two hosts. A numbered link has 10.LOW.HIGH.ID at each end.
func wire(a, b *host, numbered bool) {
	index := func(near, far *host) int { return 1000*near.id + far.id }
	must(a.t, a.nl.LinkAdd(&netlink.Veth{
		LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprint("to", b.id), Index: index(a, b), TxQLen: -1},
		PeerName:  fmt.Sprint("to", a.id), PeerNamespace: netlink.NsFd(b.ns), PeerTxQLen: -1,
	}))
	for near, far := range map[*host]*host{a: b, b: a} {
		if numbered {
			must(a.t, near.nl.AddrAdd(near.to(far), rtnltest.Addr(fmt.Sprintf("10.%d.%d.%d/24", min(a.id, b.id), max(a.id, b.id), near.id))))
		}
		must(a.t, near.nl.LinkSetUp(near.to(far)))
	}
}

func newRing(t testing.TB, size int) []*host {
	hosts := make([]*host, size)
	for i := range hosts {
		hosts[i] = newHost(t, i+1)
	}
	for i, h := range hosts {
		wire(h, hosts[(i+1)%size], true)
	}
	return hosts
}

// ping sends one datagram to a host in a family, and waits for its echo.
func (h *host) ping(to *host, family int, wait time.Duration) error {
	c, err := h.listen(h.addrs[family], 0)
	if err != nil {
		return err
	}
	defer c.Close()
	if _, err = c.WriteToUDPAddrPort([]byte("ping"), netip.AddrPortFrom(to.addrs[family], echoPort)); err == nil {
		if err = c.SetReadDeadline(time.Now().Add(wait)); err == nil {
			_, err = c.Read(make([]byte, 16))
		}
	}
	if err != nil {
		return fmt.Errorf("from %s to %s: %w", h.addrs[family], to.addrs[family], err)
	}
	return nil
}

// allReach waits until each host has reached each other one in both families.
func allReach(t testing.TB, hosts ...*host) {
	t.Helper()
	for _, from := range hosts {
		for _, to := range hosts {
			eventually(t, func() error {
				return errors.Join(from.ping(to, 0, 200*time.Millisecond), from.ping(to, 1, 200*time.Millisecond))
			})
		}
	}
}

// routes lists the routes of a table that carry the default protocol.
func (h *host) routes(table int) map[string]netlink.Route {
	found := map[string]netlink.Route{}
	eventually(h.t, func() error {
		list, err := h.nl.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: table, Protocol: defaultProtocol}, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_PROTOCOL)
		for _, r := range list {
			found[r.Dst.String()] = r
		}
		return err
	})
	return found
}

// awaitRoute waits until the main table sends dst to a gateway, or with "" has no such route.
func (h *host) awaitRoute(dst, gateway string) {
	h.t.Helper()
	eventually(h.t, func() error {
		if r, found := h.routes(unix.RT_TABLE_MAIN)[dst]; found != (gateway != "") || found && r.Gw.String() != gateway {
			return fmt.Errorf("host %d has %v for %s, not a route by %q", h.id, r, dst, gateway)
		}
		return nil
	})
}

// A process runs on a host until the test ends, and its log is shown on failure.
// A stack trace in it, of a panic or a race, is a failure.
type process struct {
	*exec.Cmd
	logFile string
}

func (h *host) spawn(cmd *exec.Cmd) process {
	log, err := os.CreateTemp(h.t.TempDir(), "log")
	must(h.t, err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	must(h.t, h.in(cmd.Start))
	p := process{cmd, log.Name()}
	h.t.Cleanup(func() {
		_ = p.stop(syscall.SIGKILL) // It may have ended.
		if log := p.log(); h.t.Failed() || strings.Contains(log, "goroutine ") {
			h.t.Errorf("host %d:\n%s", h.id, log)
		}
	})
	return p
}

func (p process) stop(s syscall.Signal) error { return errors.Join(p.Process.Signal(s), p.Wait()) }

func (p process) log() string {
	b, _ := os.ReadFile(p.logFile)
	return string(b)
}

func (p process) awaitLog(t testing.TB, text string) {
	t.Helper()
	eventually(t, func() error {
		if !strings.Contains(p.log(), text) {
			return fmt.Errorf("the log lacks %q", text)
		}
		return nil
	})
}

func command(args ...string) *exec.Cmd {
	return exec.Command(os.Getenv(envBinary), append([]string{"olsr"}, args...)...)
}

func (h *host) start(o Options, env ...string) process {
	cmd := command(o.Args()...)
	cmd.Env = append(os.Environ(), env...)
	return h.spawn(cmd)
}

// quick has the timers of a test: triggered messages are prompt, yet a link
// outlives a long stall of the machine.
func quick() Options {
	return Options{Interfaces: []string{"to*"}, Hello: time.Second, HelloMin: 10 * time.Millisecond, TC: time.Second, TCMin: 10 * time.Millisecond}
}

// run runs "magnalium olsr" to its end, and returns all that it printed.
func (h *host) run(args ...string) (string, error) {
	var out bytes.Buffer
	cmd := command(args...)
	cmd.Stdout, cmd.Stderr = &out, &out
	err := h.in(cmd.Run)
	return out.String(), err
}

func (h *host) ask(args ...string) (doc report.Document) {
	eventually(h.t, func() error {
		out, err := h.run(append([]string{"show", "--json"}, args...)...)
		return errors.Join(err, json.Unmarshal([]byte(out), &doc))
	})
	return doc
}
