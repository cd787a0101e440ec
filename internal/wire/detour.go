package wire

import (
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

// Detours tells a next hop where, upstream of it, the packets that the sender gives it
// could go another way.
type Detours struct {
	Entries []Entry[Detour]
}

// A Turn is about a herd: many prefixes that leave a failed link together.
type Turn struct {
	// Herd is the digest of the prefixes.
	Herd uint64
	// Path is the sender's. It ends at the failed link on the way upstream, and delivers on
	// the way back. The zero Path releases the herd on the way upstream, and refuses on
	// the way back.
	Path paths.Path
	// Movers is as in an Offer, but for all packets.
	Movers ident.Group
}

// A Detour holds a number for each of the first links of a path, from the one that
// leaves the sender's next hop. It counts the routers, from the sender upstream, to the
// nearest that has a way round that link. Zero is for none.
type Detour uint64

const (
	detourBits  = 4
	detourLinks = 64 / detourBits
	maxHops     = 1<<detourBits - 1
)

// DetourHere returns the detour of a router that has a way round so many links itself.
func DetourHere(links int) (d Detour) {
	for link := range min(links, detourLinks) {
		d |= 1 << (detourBits * link)
	}
	return d
}

// Hops returns the number for a link.
func (d Detour) Hops(link int) int {
	if link < 0 {
		return 0
	}
	return int(d >> (detourBits * link) & maxHops)
}

// Downstream returns the detour as the next hop would pass it on.
func (d Detour) Downstream() (next Detour) {
	for link := 0; d>>(detourBits*(link+1)) != 0; link++ {
		if hops := d.Hops(link + 1); hops != 0 && hops < maxHops {
			next |= Detour(hops+1) << (detourBits * link)
		}
	}
	return next
}

// Nearest returns the nearer of two detours for each link.
func (d Detour) Nearest(other Detour) (nearest Detour) {
	for link := 0; (d|other)>>(detourBits*link) != 0; link++ {
		hops := d.Hops(link)
		if theirs := other.Hops(link); hops == 0 || theirs != 0 && theirs < hops {
			hops = theirs
		}
		nearest |= Detour(hops) << (detourBits * link)
	}
	return nearest
}
