package acceptance

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/probe"
)

// rate is each stream's packets a second.
const rate = 1000

// A traffic is one stream in each family.
type traffic struct {
	network
	streams []*probe.Probe
}

func (n network) traffic(from, to string) traffic {
	n.t.Helper()
	tr := n.startStreams(from, to, probe.Options{})
	tr.flowFor(0)
	return tr
}

func (n network) startStreams(from, to string, o probe.Options) traffic {
	n.t.Helper()
	tr := traffic{network: n}
	o.Rate = cmp.Or(o.Rate, rate)
	o.Limit = 600 * o.Rate
	for _, o.Family = range families {
		stream, err := probe.Start(n.ctx(), n.Lab, from, to, o)
		must(n.t, err)
		n.t.Cleanup(func() { _, _ = stream.Stop() }) // A test that gets as far as its result has checked it.
		tr.streams = append(tr.streams, stream)
	}
	return tr
}

// flowFor waits for the arrival of packets that are sent d from now, or a little more.
func (tr traffic) flowFor(d time.Duration) {
	tr.t.Helper()
	const margin = 30
	for _, stream := range tr.streams {
		must(tr.t, stream.Flowing(tr.ctx(), margin+int(d.Seconds()*rate)))
		d = 0
	}
}

// lostNothing ends the streams.
func (tr traffic) lostNothing() {
	tr.t.Helper()
	tr.flowFor(0)
	for i, stream := range tr.streams {
		result, err := stream.Stop()
		must(tr.t, err)
		if result.Lost > 0 {
			tr.t.Errorf("%v: %v", families[i], result)
		}
	}
}

// socket opens a UDP socket on a router, which hears only one interface if device
// is not "".
func (n network) socket(router string, local netip.AddrPort, device string) (conn *net.UDPConn) {
	n.t.Helper()
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		if errControl := c.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), device) }); errControl != nil {
			return errControl
		}
		return err
	}}
	// The net package learns once which families exist, in whatever namespace it is then in.
	kind := [...]string{lab.IPv4: "udp4", lab.IPv6: "udp6"}[familyOf(local.Addr())]
	must(n.t, n.Do(router, func() error {
		c, err := config.ListenPacket(n.t.Context(), kind, local.String())
		conn, _ = c.(*net.UDPConn)
		return err
	}))
	n.t.Cleanup(func() { conn.Close() })
	return conn
}

func familyOf(a netip.Addr) lab.Family {
	if a.Is4() {
		return lab.IPv4
	}
	return lab.IPv6
}

// read returns the next datagram, if one comes soon.
func read(conn *net.UDPConn) (string, error) {
	if err := conn.SetReadDeadline(time.Now().Add(20 * time.Millisecond)); err != nil {
		return "", err
	}
	buf := make([]byte, 64)
	size, err := conn.Read(buf)
	return string(buf[:size]), err
}

// arrives waits until a packet from a router reaches dst on another, by the
// interface device if that is not "".
func (n network) arrives(from, to string, dst netip.AddrPort, device string) {
	n.t.Helper()
	receiver := n.socket(to, dst, device)
	defer receiver.Close()
	sender := n.socket(from, netip.AddrPortFrom(n.router(from).Addr(familyOf(dst.Addr())), 0), "")
	defer sender.Close()
	n.eventually(func() error {
		_, err := sender.WriteToUDPAddrPort([]byte("hello"), dst)
		if err == nil {
			_, err = read(receiver)
		}
		if err != nil {
			return fmt.Errorf("from %s to %v on %s %s: %w", from, dst, to, device, err)
		}
		return nil
	})
}

// reaches is arrives for a router's own addresses.
func (n network) reaches(from, to, device string) {
	n.t.Helper()
	for _, f := range families {
		n.arrives(from, to, netip.AddrPortFrom(n.router(to).Addr(f), 9), device)
	}
}
