package flood

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

const (
	// A failed resolution is held against a link for firstBlame, and twice as long
	// each time that it returns after a lapse, when only traffic tries the address.
	firstBlame = 10 * time.Second
	maxBlame   = 160 * time.Second
	// resolutionLag is how long after a link's return the kernel may still give up
	// on questions that it asked during the outage.
	resolutionLag = 2 * time.Second
)

// A failedRun is the failures of one address since it was last resolved.
type failedRun struct {
	count int
	last  time.Time
	blame time.Duration
	until time.Time
}

// unresolved holds the neighbour's addresses that the kernel could not resolve.
type unresolved map[netip.Addr]failedRun

func (u unresolved) blamed(now time.Time) bool {
	for _, run := range u {
		if now.Before(run.until) {
			return true
		}
	}
	return false
}

// ReportResolution takes the outcome of ARP or neighbour discovery. While a
// neighbour's address fails, packets to it are dropped, so the link has quality 0.
// A link that loses hellos fails now and then by chance, as one resolution in
// eight does at 30% loss, so there it takes two or four failures in a row.
func (n *Node) ReportResolution(now time.Time, link ident.IfIndex, addr netip.Addr, resolved bool) {
	n.amend(now, link, func(a *adjacency) {
		switch {
		case resolved:
			delete(a.unresolved, addr)
		case a.returned && now.Sub(a.since) < resolutionLag:
		case slices.Contains(a.addrs, addr) || a.peer != nil && slices.Contains(a.peer.addrs, addr):
			n.failResolution(now, a, addr)
		}
	})
}

func (n *Node) failResolution(now time.Time, a *adjacency, addr netip.Addr) {
	maps.DeleteFunc(a.unresolved, func(_ netip.Addr, run failedRun) bool { return now.Sub(later(run.last, run.until)) > maxBlame })
	run := a.unresolved[addr]
	run.count, run.last = run.count+1, now
	if now.Before(run.until) {
		run.until = now.Add(run.blame)
	} else if n.counters.Drops++; run.count >= 1<<a.history.lossiness() {
		run.blame = min(max(2*run.blame, firstBlame), maxBlame)
		run.until = now.Add(run.blame)
	}
	a.unresolved[addr] = run
}

// Unresolved reports whether addr has failed and should be tried again, which no
// traffic does while the link is avoided. That holds only for a neighbour's
// addresses on the link itself, since its others need never answer there.
func (n *Node) Unresolved(link ident.IfIndex, addr netip.Addr) bool {
	p := n.port(link)
	return p != nil && slices.ContainsFunc(p.live, func(a *adjacency) bool {
		return a.unresolved[addr].count > 0 && slices.Contains(a.addrs, addr)
	})
}
