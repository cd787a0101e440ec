package ether

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/rtnl"
)

const (
	// deletionLag is the wait for the second half of `ip neigh del` or `flush`,
	// which mark an entry as failed just before they delete it.
	deletionLag    = 10 * time.Millisecond
	maxNeighEvents = 1024
)

type entry struct {
	link ident.IfIndex
	addr netip.Addr
}

// outcomes holds, for entries of the kernel's neighbour table, whether they were resolved.
type outcomes map[entry]bool

func (o outcomes) note(m rtnl.Message) {
	if m.Type != unix.RTM_NEWNEIGH && m.Type != unix.RTM_DELNEIGH || len(m.Body) < unix.SizeofNdMsg {
		return
	}
	n, err := netlink.NeighDeserialize(m.Body)
	if err != nil {
		return
	}
	addr, ok := netip.AddrFromSlice(n.IP)
	switch e := (entry{ident.IfIndex(n.LinkIndex), addr}); {
	case !ok:
	case m.Type == unix.RTM_DELNEIGH:
		delete(o, e)
	case n.State&unix.NUD_FAILED != 0:
		o[e] = false
	case n.State&(unix.NUD_REACHABLE|unix.NUD_PERMANENT) != 0:
		o[e] = true
	}
}

// watchResolution tells the Node how ARP and neighbour discovery end, until ctx does.
func (p *Port) watchResolution(ctx context.Context, events *rtnl.Subscription) {
	defer events.Close()
	for {
		seen := outcomes{}
		err := events.Receive(time.Time{}, maxNeighEvents, seen.note)
		if err == nil && len(seen) > 0 {
			time.Sleep(deletionLag)
			err = events.Poll(maxNeighEvents, seen.note)
		}
		switch {
		case ctx.Err() != nil:
			return
		case errors.Is(err, rtnl.ErrOverrun):
			// A failure that matters is reported again with the next packet.
		case err != nil:
			p.log.Warn("failed address resolution no longer counts against links", "error", err)
			return
		case len(seen) > 0:
			p.do(func(now time.Time) {
				for e, resolved := range seen {
					p.node.ReportResolution(now, e.link, e.addr, resolved)
				}
			})
		}
	}
}
