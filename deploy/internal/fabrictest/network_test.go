package fabrictest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/ovs"
)

const patience = time.Minute

var (
	must     = labtest.Must
	everyone = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
)

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

// A network is a running fabric, with a tap on each host.
type network struct {
	*lab.Lab
	t     testing.TB
	hosts map[string]*tap
}

func needOVS(t testing.TB) {
	if err := ovs.Check(); err != nil {
		nettest.Skipf(t, "%v", err)
	}
}

func up(t testing.TB, topology string, s lab.Settings) *network {
	t.Helper()
	needOVS(t)
	s.Planes = []string{}
	n := &network{Lab: labtest.Up(t, topology, s), t: t, hosts: map[string]*tap{}}
	for _, r := range n.Routers {
		n.hosts[string(r.Name)] = n.tap(n.Hosts(), string(r.Name), lab.HostInterface)
	}
	return n
}

func (n *network) router(name string) lab.Router {
	r, err := n.Router(name)
	must(n.t, err)
	return r
}

func (n *network) deadline() context.Context {
	ctx, cancel := context.WithTimeout(n.t.Context(), 2*patience)
	n.t.Cleanup(cancel)
	return ctx
}

func (n *network) run(router, program string, args ...string) string {
	n.t.Helper()
	out, err := n.Switch(n.router(router)).Run(n.t.Context(), program, args...)
	must(n.t, err)
	return out
}

// view reads one of the controller's documents.
func view[T any](n *network, path string) (document T) {
	n.t.Helper()
	body, err := n.AskController(n.t.Context(), path)
	must(n.t, err)
	must(n.t, json.Unmarshal(body, &document))
	return document
}

// A tap sends frames by an interface, and keeps the start of those that pass it.
type tap struct {
	conn *packet.Conn
	mac  net.HardwareAddr

	mutex  sync.Mutex
	frames [][]byte
}

func (n *network) tap(l *lab.Lab, router, name string) *tap {
	t := new(tap)
	must(n.t, l.Do(router, func() error {
		device, err := net.InterfaceByName(name)
		if err == nil {
			t.mac = device.HardwareAddr
			t.conn, err = packet.Listen(device, packet.Raw, unix.ETH_P_ALL, nil)
		}
		return err
	}))
	n.t.Cleanup(func() { t.conn.Close() })
	go func() {
		for {
			frame := make([]byte, 128)
			length, _, err := t.conn.ReadFrom(frame)
			if err != nil {
				return
			}
			t.mutex.Lock()
			t.frames = append(t.frames, frame[:min(length, len(frame))])
			t.mutex.Unlock()
		}
	}()
	return t
}

// with returns the frames so far that hold some bytes.
func (t *tap) with(mark []byte) [][]byte {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return slices.DeleteFunc(slices.Clone(t.frames), func(frame []byte) bool { return !bytes.Contains(frame, mark) })
}

// await waits until some frame holds those bytes, since the tap is read in the background.
func (t *tap) await(test testing.TB, mark []byte) {
	test.Helper()
	nettest.Eventually(test, patience, func() error {
		if len(t.with(mark)) == 0 {
			return fmt.Errorf("no frame holds % x", mark)
		}
		return nil
	})
}

func (n *network) send(from string, frame []byte) {
	n.t.Helper()
	_, err := n.hosts[from].conn.WriteTo(frame, &packet.Addr{HardwareAddr: frame[:6]})
	must(n.t, err)
}

func ethernet(to, from net.HardwareAddr, etherType uint16, payload ...[]byte) []byte {
	return slices.Concat(to, from, []byte{byte(etherType >> 8), byte(etherType)}, slices.Concat(payload...))
}

// request returns a host's ARP request.
func (n *network) request(from string, target netip.Addr) []byte {
	mac := n.hosts[from].mac
	return ethernet(everyone, mac, unix.ETH_P_ARP, []byte{0, 1, 8, 0, 6, 4, 0, 1}, mac, n.router(from).Address.AsSlice(), make([]byte, 6), target.AsSlice())
}

// broadcast sends a frame with a mark added, and fails unless the hosts that want it get
// it once, unchanged, and the others not at all.
func (n *network) broadcast(from string, frame []byte, wanted bool) {
	n.t.Helper()
	frame = fmt.Appendf(slices.Clone(frame), "mark %d", time.Now().UnixNano())
	n.send(from, frame)
	count := func() error {
		for name, host := range n.hosts {
			want := 0
			if wanted && name != from {
				want = 1
			}
			if got := len(host.with(frame)); got != want {
				return fmt.Errorf("%s has %d copies, not %d, of % x from %s", name, got, want, frame, from)
			}
		}
		return nil
	}
	nettest.Eventually(n.t, patience, count)
	// More copies may be on their way, so they are counted again at the end.
	n.t.Cleanup(func() {
		if err := count(); err != nil {
			n.t.Error(err)
		}
	})
}
