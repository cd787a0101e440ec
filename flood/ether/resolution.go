package ether

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/rtnl"
)

const maxNeighEvents = 1024

type entry struct {
	link ident.IfIndex
	addr netip.Addr
}

// outcomes holds the entries of the kernel's neighbour table that it has stopped asking about.
type outcomes map[entry]*netlink.Neigh

const (
	resolved = unix.NUD_REACHABLE | unix.NUD_PERMANENT
	// A stale entry proves nothing: it may come from a question of the neighbour's.
	concluded = resolved | unix.NUD_FAILED | unix.NUD_STALE
)

func (o outcomes) note(m rtnl.Message) {
	if m.Type != unix.RTM_NEWNEIGH && m.Type != unix.RTM_DELNEIGH || len(m.Body) < unix.SizeofNdMsg {
		return
	}
	n, err := netlink.NeighDeserialize(slices.Clone(m.Body)) // The entry keeps pointing into it.
	if err != nil {
		return
	}
	addr, ok := netip.AddrFromSlice(n.IP)
	switch e := (entry{ident.IfIndex(n.LinkIndex), addr}); {
	case !ok:
	// `ip neigh del` and `flush` mark an entry as failed just before they delete it.
	case m.Type == unix.RTM_DELNEIGH, n.State == unix.NUD_FAILED && m.From != 0:
		delete(o, e)
	case n.State&concluded != 0:
		o[e] = n
	}
}

// watchResolution tells the Node how ARP and neighbour discovery end, until ctx does.
func (p *Port) watchResolution(ctx context.Context, events *rtnl.Subscription) {
	defer events.Close()
	for {
		seen := outcomes{}
		err := events.Receive(time.Time{}, maxNeighEvents, seen.note)
		switch {
		case ctx.Err() != nil:
			return
		case errors.Is(err, rtnl.ErrOverrun):
			// A failure that matters is reported again with the next packet.
		case err != nil:
			p.log.Warn("failed address resolution no longer counts against links", "error", err)
			return
		case len(seen) > 0:
			p.conclude(seen)
		}
	}
}

// conclude reports outcomes, and has the kernel ask again for what the Node still
// misses. Each failure so leads to the next attempt, at the kernel's own pace.
func (p *Port) conclude(seen outcomes) {
	var again []*netlink.Neigh
	p.do(func(now time.Time) {
		for e, n := range seen {
			if n.State != unix.NUD_STALE {
				p.node.ReportResolution(now, e.link, e.addr, n.State&resolved != 0)
			}
			if p.node.Unresolved(e.link, e.addr) {
				again = append(again, n)
			}
		}
	})
	for _, n := range again {
		// With NTF_USE the kernel acts as for a packet, and ignores the link address.
		request := netlink.Neigh{LinkIndex: n.LinkIndex, Family: n.Family, IP: n.IP, HardwareAddr: make(net.HardwareAddr, 6), Flags: unix.NTF_USE}
		if n.State == unix.NUD_STALE {
			request.HardwareAddr, request.Flags, request.State = n.HardwareAddr, n.Flags, unix.NUD_PROBE
		}
		if err := netlink.NeighSet(&request); err != nil {
			p.log.Debug("cannot have an address resolved again", "address", n.IP, "error", err)
		}
	}
}

// answerWaiting gives the kernel the link addresses that it is still asking for when
// their neighbours are met, until ctx ends. A question that was lost just before a link
// came back is repeated only after a second, and traffic would wait for that.
func (p *Port) answerWaiting(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.met:
		}
		entries, _ := netlink.NeighList(0, netlink.FAMILY_ALL) // The kernel gets its own answer in the end.
		neighbors := p.Neighbors()
		for _, e := range entries {
			addr, _ := netip.AddrFromSlice(e.IP)
			i := slices.IndexFunc(neighbors, func(n flood.Neighbor) bool {
				return n.State == flood.StateUp && !n.Weak && int(n.Link) == e.LinkIndex && slices.Contains(n.Addrs, addr)
			})
			if e.State == unix.NUD_INCOMPLETE && i >= 0 {
				e.HardwareAddr, e.State = neighbors[i].MAC[:], unix.NUD_STALE
				_ = netlink.NeighSet(&e)
			}
		}
	}
}
