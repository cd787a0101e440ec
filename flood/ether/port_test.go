package ether

import (
	"bytes"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/nettest"
)

const patience = 30 * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func find(t *testing.T, name string) netlink.Link {
	t.Helper()
	link, err := netlink.LinkByName(name)
	must(t, err)
	return link
}

func veth(t *testing.T, a, b string, mtu int) {
	t.Helper()
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = a, mtu
	link := netlink.NewVeth(attrs)
	link.PeerName = b
	must(t, netlink.LinkAdd(link))
	must(t, netlink.LinkSetUp(find(t, a)))
	must(t, netlink.LinkSetUp(find(t, b)))
}

type router struct {
	*Port
	t       *testing.T
	backlog []flood.Event
}

func start(t *testing.T, name ident.Router, key string, links ...string) *router {
	p, err := Start(flood.Config{Name: name, Key: []byte(key), Hello: 300 * time.Millisecond}, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(p.Close)
	r := &router{Port: p, t: t}
	r.runOn(links...)
	return r
}

func (r *router) runOn(names ...string) {
	var links []netif.Interface
	for _, name := range names {
		a := find(r.t, name).Attrs()
		links = append(links, netif.Interface{
			Index: ident.IfIndex(a.Index), Name: name, Ethernet: true, MAC: netif.MAC(a.HardwareAddr), MTU: a.MTU, Up: true,
		})
	}
	r.SetInterfaces(links, nil)
}

// next returns the next event other than Changed, which must be of the given kind.
func (r *router) next(kind flood.EventKind) flood.Event {
	r.t.Helper()
	for len(r.backlog) == 0 {
		select {
		case <-r.Ready():
			r.backlog = slices.DeleteFunc(r.Events(), func(e flood.Event) bool { return e.Kind == flood.Changed })
		case <-time.After(patience):
			r.t.Fatalf("no %v: %+v, %+v", kind, r.Neighbors(), r.Counters())
		}
	}
	e := r.backlog[0]
	if r.backlog = r.backlog[1:]; e.Kind != kind {
		r.t.Fatalf("got %v, want %v", e.Kind, kind)
	}
	return e
}

func (r *router) shows(want string) {
	r.t.Helper()
	nettest.Eventually(r.t, patience, func() error {
		var rows []string
		for _, n := range r.Neighbors() {
			rows = append(rows, fmt.Sprint(n.Name, " ", n.State))
		}
		if got := strings.Join(rows, ", "); got != want {
			return fmt.Errorf("shows %q, want %q", got, want)
		}
		return nil
	})
}

func pass(from *router, s flood.Session, to *router, size int) {
	from.t.Helper()
	msg := bytes.Repeat([]byte("0123456"), size/7)
	from.Send([]Message{{To: s, Payload: msg}})
	if !bytes.Equal(to.next(flood.Message).Payload, msg) {
		from.t.Fatal("the message changed on the way")
	}
}

func TestTransferResetAndRestart(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		goroutines := runtime.NumGoroutine()
		veth(t, "a1", "b1", 1500)
		a, b := start(t, "a", "key", "a1"), start(t, "b", "key", "b1")
		s := a.next(flood.Up).Session
		b.next(flood.Up)
		began := time.Now()
		pass(a, s, b, 16<<20)
		t.Logf("16 MiB in %v; %+v", time.Since(began), a.Counters())

		a.Reset(s)
		for _, r := range []*router{a, b} {
			r.next(flood.Down)
			r.next(flood.Up)
		}
		b.Close()
		b = start(t, "b", "key", "b1")
		a.next(flood.Down)
		b.next(flood.Up)
		pass(a, a.next(flood.Up).Session, b, 100)

		a.Close()
		b.Close()
		a.Send([]Message{{To: s}})
		nettest.Eventually(t, patience, func() error {
			if n := runtime.NumGoroutine(); n > goroutines {
				return fmt.Errorf("%d goroutines, from %d", n, goroutines)
			}
			return nil
		})
	})
}

func TestLinksFailAndReturn(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		veth(t, "a1", "b1", 9500)
		veth(t, "a2", "b2", 576)
		a, b := start(t, "a", "key", "a1", "a2"), start(t, "b", "key", "b1", "b2")
		s := a.next(flood.Up).Session
		b.next(flood.Up)
		a.shows("b up, b up")

		// Neither router is told, so reads and writes on the link just fail.
		must(t, netlink.LinkSetDown(find(t, "a1")))
		pass(a, s, b, 1<<20)
		a.shows("b lost, b up")
		must(t, netlink.LinkSetUp(find(t, "a1")))
		a.shows("b up, b up")
		b.shows("a up, a up")

		must(t, netlink.LinkDel(find(t, "a2")))
		pass(a, s, b, 1<<20)
		veth(t, "a2", "b2", 1500)
		a.runOn("a1", "a2")
		b.runOn("b1", "b2")
		a.shows("b up, b up")
		if a.Counters().Unsent == 0 {
			t.Error("no failed write was counted")
		}
	})
}

func TestBridge(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		attrs := netlink.NewLinkAttrs()
		attrs.Name = "br"
		must(t, netlink.LinkAdd(&netlink.Bridge{LinkAttrs: attrs}))
		must(t, netlink.LinkSetUp(find(t, "br")))
		for _, name := range []string{"a1", "b1", "c1", "c2", "x1"} {
			veth(t, name, "br-"+name, 1500)
			must(t, netlink.LinkSetMaster(find(t, "br-"+name), find(t, "br")))
		}
		a, b := start(t, "a", "key", "a1"), start(t, "b", "key", "b1")
		s := a.next(flood.Up).Session
		b.next(flood.Up)
		c, x := start(t, "c", "key", "c1", "c2"), start(t, "x", "another key", "x1")
		a.shows("b up, c up, x wrong-key")
		c.shows("a up, a up, b up, b up, x wrong-key, x wrong-key")
		b.next(flood.Up)
		pass(a, s, b, 100_000)
		x.SetKey([]byte("key"))
		a.shows("b up, c up, x up")
	})
}

func TestABusyOwnerHoldsSendersBack(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		veth(t, "a1", "b1", 9500)
		a, b := start(t, "a", "key", "a1"), start(t, "b", "key", "b1")
		s := a.next(flood.Up).Session
		b.next(flood.Up)
		const count, size = 24, 1 << 20
		a.Send(slices.Repeat([]Message{{To: s, Payload: make([]byte, size)}}, count))
		waiting := func() int {
			b.mu.Lock()
			defer b.mu.Unlock()
			return b.waiting
		}
		var fullAt time.Time
		nettest.Eventually(t, patience, func() error {
			if fullAt.IsZero() && waiting() > maxWaiting {
				fullAt = time.Now()
			}
			if fullAt.IsZero() || a.Neighbors()[0].LastHeard.Sub(fullAt) < 300*time.Millisecond {
				return fmt.Errorf("no hellos from a full receiver: %d bytes wait", waiting())
			}
			return nil
		})
		if n := waiting(); n > maxWaiting+2*size {
			t.Errorf("%d bytes wait", n)
		}
		for range count {
			b.next(flood.Message)
		}
	})
}

func TestStartNamesTheMissingCapability(t *testing.T) {
	// Capabilities belong to a thread, and a locked one ends with its goroutine.
	runtime.LockOSThread()
	var none [2]unix.CapUserData
	must(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
	if _, err := Start(flood.Config{Name: "a"}, nil); err == nil || !strings.Contains(err.Error(), "CAP_NET_RAW") {
		t.Errorf("got %v", err)
	}
}

func TestAStuckLinkStallsNoOther(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		veth(t, "a1", "b1", 1500)
		veth(t, "a2", "c1", 1500)
		a, b := start(t, "a", "key", "a1", "a2"), start(t, "b", "key", "b1")
		s := a.next(flood.Up).Session
		b.next(flood.Up)

		// At one byte a second the queue holds every frame, until the socket is full.
		stuck := ident.IfIndex(find(t, "a2").Attrs().Index)
		attrs := netlink.QdiscAttrs{LinkIndex: int(stuck), Parent: netlink.HANDLE_ROOT}
		if err := netlink.QdiscAdd(&netlink.Tbf{QdiscAttrs: attrs, Rate: 1, Limit: 1 << 30, Buffer: 1 << 31}); err != nil {
			nettest.Skipf(t, "needs the tbf queue: %v", err)
		}
		a.do(func(time.Time) {
			for range 100_000 {
				if !a.sockets[stuck].write(make([]byte, 60), a.log) {
					break
				}
			}
		})
		nettest.Eventually(t, patience, func() error {
			if c := a.Counters(); c.Unsent == 0 {
				return fmt.Errorf("the link still takes hellos: %+v", c)
			}
			return nil
		})
		pass(a, s, b, 1<<20)
	})
}
