package composer

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/route"
)

// A herd is the prefixes that share a path, and a spare hop for when that path fails.
// Deciding and writing them one by one takes a time that grows with their number, so the
// kernel holds a large herd's spare routes ready, and one write turns them all.
type herd struct {
	lot
	members map[netip.Prefix]struct{}
	// digest is the same on each router whose herd has the same members.
	digest uint64
	// number is zero while the kernel does not hold the herd.
	number route.Herd
	turn
}

// A lot is what the members of a herd share.
type lot struct {
	family     headerspace.Family
	via, spare adjacency.Link
	// path is our offer, and tail the spare's. That is a way round, or leads through us
	// if the spare is upstream, towards a detour.
	path, tail paths.Path
	hasStandby bool
}

// A membership is a prefix's herd, and its length.
type membership struct {
	*herd
	bits int
}

type herds struct {
	// open holds the herds that take members, which is all but those whose path has failed.
	open     map[lot]*herd
	numbered [route.MaxHerds]*herd
	of       headerspace.Map[membership]
	// kept is whether the last survey gathered any.
	kept bool
	// movers holds those of every state, until moversEnd.
	movers    ident.Group
	moversEnd instant
	// doubted holds the packets that have been decided since their membership was checked.
	doubted headerspace.Set
}

func (c *Composer) keepsHerds() bool {
	return c.settings.Herd > 0 && c.settings.Repair && !c.policy.Claims && c.routes.Anchors() >= c.settings.Herd
}

// isHerdable reports whether a prefix holds no other, and is free to take any path.
func (c *Composer) isHerdable(prefix netip.Prefix) bool {
	p := headerspace.To(prefix)
	anchor, _ := c.routes.AnchorOf(&p)
	return !c.policy.Claims && prefix.Bits() > 0 && anchor == prefix && c.policy.Avoided(&p).IsEmpty() && p == headerspace.To(prefix)
}

// lotOf returns the lot of a prefix, which is zero if it belongs in no herd. A turn needs
// no handshake, so a prefix has none while a router has lately moved onto its path.
func (c *Composer) lotOf(prefix netip.Prefix) lot {
	p := headerspace.To(prefix)
	s := c.states.at(&p)
	if !c.keepsHerds() || !c.isHerdable(prefix) || !isOpen(s.offer) || !s.via.IsValid() || !s.confirmed || s.probe != (probe{}) || !s.movers.IsEmpty() {
		return lot{}
	}
	best := lot{family: p.Family(), via: s.via, path: s.offer.Path, hasStandby: s.standby.IsValid()}
	// The first link that the kernel cannot get round by itself counts most.
	link, rank := 0, 0
	if best.hasStandby {
		link = 1
	}
	for _, l := range c.neighbors.Links(p.Family()) {
		// A way round ranks by the links that it avoids, and before any neighbour upstream.
		o, merit := c.offers.At(l.Neighbor, &p), 0
		switch {
		case l.Neighbor == s.via.Neighbor || !isOpen(o):
		case o.Path.After(l.Neighbor) == c.self:
			if hops := c.detours.heard.At(l.Neighbor, &p).Hops(link); hops > 0 {
				merit = paths.MaxRouters - hops
			}
		case !o.Path.Has(c.self):
			if avoided := linksAvoided(s.offer.Path, o.Path); avoided > 0 {
				merit = paths.MaxRouters + avoided
			}
		}
		if merit > rank {
			best.spare, best.tail, rank = l, o.Path, merit
		}
	}
	if rank == 0 || p != headerspace.To(prefix) {
		return lot{}
	}
	return best
}

// enrol puts the prefix of p's packets in its herd, and shrinks p to that prefix.
func (c *Composer) enrol(p *headerspace.Box) {
	prefix, ok := c.routes.AnchorOf(p)
	if !ok {
		return
	}
	was := c.herds.of.At(new(headerspace.To(prefix))).herd
	if was != nil && was.hasFailed() {
		return
	}
	l := c.lotOf(prefix)
	if was != nil && was.lot == l || l == (lot{}) {
		return // One that belongs in no herd has left already.
	}
	if was != nil {
		c.leave(was, prefix)
	}
	h := c.herds.open[l]
	if h == nil {
		if c.herds.open == nil {
			c.herds.open = map[lot]*herd{}
		}
		h = &herd{lot: l, members: map[netip.Prefix]struct{}{}}
		c.herds.open[l] = h
	}
	h.members[prefix], h.digest = struct{}{}, h.digest+digestOf(prefix)
	c.herds.of.Set(headerspace.To(prefix), membership{h, prefix.Bits()})

	joining := []netip.Prefix{prefix}
	if free := slices.Index(c.herds.numbered[:], nil); h.number == 0 && free >= 0 && len(h.members) >= c.settings.Herd {
		c.herds.numbered[free], h.number, joining = h, route.Herd(free+1), h.sorted()
	}
	if h.number == 0 {
		return
	}
	for _, dst := range joining {
		c.out.Herding.Join = append(c.out.Herding.Join, h.member(dst))
	}
}

// hasLeft reports whether a member has gone again, as one may that joined with the rest of
// a herd that had just grown large.
func (hs *herds) hasLeft(m route.Member) bool {
	h := hs.numbered[m.Herd-1]
	return h == nil || h.spare.Hop != m.Spare || hs.of.At(new(headerspace.To(m.Dst))).herd != h
}

func (h *herd) member(dst netip.Prefix) route.Member {
	return route.Member{Herd: h.number, Dst: dst, Spare: h.spare.Hop}
}

func (h *herd) sorted() []netip.Prefix {
	return slices.SortedFunc(maps.Keys(h.members), netip.Prefix.Compare)
}

func digestOf(p netip.Prefix) uint64 {
	text, _ := p.AppendBinary(make([]byte, 0, 17)) // It never fails.
	sum := sha256.Sum256(text)
	return binary.BigEndian.Uint64(sum[:])
}

// cull removes from their herds the prefixes that a decision has made differ.
func (c *Composer) cull() {
	for b := range c.herds.doubted.Take() {
		for p := range b.Pieces() {
			m := c.herds.of.At(p)
			if m.herd == nil {
				continue
			}
			prefix := netip.PrefixFrom(p.First(), m.bits).Masked()
			*p, _ = p.Intersect(headerspace.To(prefix))
			if m.hasFailed() && !c.needsTurn(m.herd, prefix) || !m.hasFailed() && c.lotOf(prefix) != m.lot {
				c.leave(m.herd, prefix)
			}
		}
	}
}

func (c *Composer) leave(h *herd, prefix netip.Prefix) {
	delete(h.members, prefix)
	c.herds.of.Set(headerspace.To(prefix), membership{})
	c.detours.stale.Add(headerspace.To(prefix))
	if !h.hasFailed() {
		h.digest -= digestOf(prefix) // After a failure it names the herd.
	}
	if h.number != 0 {
		c.out.Herding.Leave = append(c.out.Herding.Leave, h.member(prefix))
	}
	if len(h.members) > 0 {
		return
	}
	if h.number != 0 {
		c.herds.numbered[h.number-1] = nil
	}
	if h.hasFailed() {
		c.release(h)
	} else {
		delete(c.herds.open, h.lot)
	}
}
