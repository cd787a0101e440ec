// Package compile turns an entry for every packet into routes, and a change of
// entries into route changes that show each packet only its old or its new entry.
//
// Each prefix that an operator would look for is an anchor and gets a route, with
// the entry of most of its addresses. The rest of them get exceptions within it.
// Packets that differ by another field get routes behind a selector, and those
// span as many anchors as they can.
package compile

import (
	"cmp"
	"net/netip"
	"slices"
	"unique"

	"github.com/gaissmai/bart"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
)

// A Reason is why a prefix is an anchor. It may have several.
type Reason uint8

// The reasons.
const (
	Owned Reason = 1 << iota
	Inherited
	Steered
)

type entry struct{ h unique.Handle[route.Entry] }

// load reads no entry as Local, since within an anchor that takes a route.
func (e entry) load() route.Entry {
	if e == (entry{}) {
		return route.Entry{Kind: route.Local}
	}
	return e.h.Value()
}

// A Compiler holds the entries. Packets outside every anchor get no route. The
// zero Compiler is empty.
type Compiler struct {
	entries    headerspace.Map[entry]
	anchors    headerspace.PrefixMap[Reason]
	count      int                                  // of anchors
	exceptions map[netip.Prefix][]headerspace.Match // by anchor
	selected   bart.Table[[]headerspace.Selector]
	dirty      headerspace.Set
	reshaped   []netip.Prefix // anchors that came or went
}

// Set gives some packets an entry.
func (c *Compiler) Set(b headerspace.Box, e route.Entry) {
	var shared entry
	if e.Kind != route.Absent && e.Kind != route.Local {
		shared.h = unique.Make(e)
	}
	if c.entries.Set(b, shared) {
		c.dirty.Add(b.Destinations())
	}
}

// Anchor gives a prefix a reason to be an anchor, or takes it away.
func (c *Compiler) Anchor(p netip.Prefix, why Reason, holds bool) {
	was := c.anchors.Get(p)
	now := was &^ why
	if holds {
		now |= why
	}
	if now != was {
		c.anchors.Put(p, now)
	}
	if (now == 0) != (was == 0) {
		c.reshaped = append(c.reshaped, p)
	}
	switch {
	case was == 0 && now != 0:
		c.count++
	case was != 0 && now == 0:
		c.count--
	}
}

// Anchors counts the anchors.
func (c *Compiler) Anchors() int { return c.count }

// AnchorOf returns the longest anchor that holds p's lowest packet, and shrinks p to the
// packets that have the same.
func (c *Compiler) AnchorOf(p *headerspace.Box) (netip.Prefix, bool) {
	bits := c.anchors.Matches().At(p).Bits()
	if bits < 0 {
		return netip.Prefix{}, false
	}
	anchor := netip.PrefixFrom(p.First(), bits).Masked()
	*p, _ = p.Intersect(headerspace.To(anchor))
	return anchor, true
}

// Release takes a reason away from every anchor.
func (c *Compiler) Release(why Reason) {
	var held []netip.Prefix
	for p, reasons := range c.anchors.Prefixes() {
		if reasons&why != 0 {
			held = append(held, p)
		}
	}
	for _, p := range held {
		c.Anchor(p, why, false)
	}
}

// Inherit takes over routes that are already installed, and returns them from the
// weakest to the strongest, which is the order in which to Set their entries.
func (c *Compiler) Inherit(routes []route.Change) []route.Change {
	routes = slices.SortedStableFunc(slices.Values(routes), weakestFirst)
	for _, r := range routes {
		if r.Match.Tier() == 0 {
			c.Anchor(r.Match.Dst, Inherited, true)
		} else {
			c.noteSelected(r.Match)
			c.dirty.Add(headerspace.To(r.Match.Dst))
		}
	}
	return routes
}

func (c *Compiler) setExceptions(anchor netip.Prefix, matches []headerspace.Match) {
	if len(matches) == 0 {
		delete(c.exceptions, anchor)
		return
	}
	if c.exceptions == nil {
		c.exceptions = map[netip.Prefix][]headerspace.Match{}
	}
	c.exceptions[anchor] = matches
}

func weakestFirst(a, b route.Change) int {
	return cmp.Or(cmp.Compare(a.Match.Tier(), b.Match.Tier()), cmp.Compare(a.Match.Dst.Bits(), b.Match.Dst.Bits()))
}

// Changes returns what the kernel must do to catch up. Routes are written from
// the strongest down and then removed from the weakest up, so a route that is not
// a packet's last is always hidden by one that is its first or last.
func (c *Compiler) Changes() []route.Change {
	writes, stale := c.reselect()
	anchors := c.dirtyAnchors()
	writes = slices.Grow(writes, len(anchors))
	for _, anchor := range anchors {
		stale = append(stale, c.exceptions[anchor]...)
		if c.anchors.Get(anchor) == 0 {
			stale = append(stale, headerspace.Match{Dst: anchor})
			c.setExceptions(anchor, nil)
			continue
		}
		first := len(writes)
		writes = c.render(writes, anchor)
		var exceptions []headerspace.Match
		for _, w := range writes[first+1:] {
			exceptions = append(exceptions, w.Match)
		}
		c.setExceptions(anchor, exceptions)
	}

	var removals []route.Change
	if len(stale) > 0 {
		kept := make(map[headerspace.Match]bool, len(writes))
		for _, w := range writes {
			kept[w.Match] = true
		}
		for _, m := range stale {
			if !kept[m] {
				removals = append(removals, route.Change{Match: m})
			}
		}
	}
	slices.SortFunc(writes, func(a, b route.Change) int { return weakestFirst(b, a) })
	slices.SortFunc(removals, weakestFirst)
	return append(writes, removals...)
}

// dirtyAnchors returns the anchors, present or just gone, whose routes may differ.
func (c *Compiler) dirtyAnchors() []netip.Prefix {
	anchors := c.reshaped
	for _, p := range c.reshaped {
		if p.Bits() == 0 {
			continue
		}
		if parent, ok := c.anchors.Covering(netip.PrefixFrom(p.Addr(), p.Bits()-1).Masked()); ok {
			anchors = append(anchors, parent)
		}
	}
	c.reshaped = nil
	for b := range c.dirty.Take() {
		for p := range b.Pieces() {
			if anchor, ok := c.AnchorOf(p); ok {
				anchors = append(anchors, anchor)
			}
		}
	}
	slices.SortFunc(anchors, netip.Prefix.Compare)
	return slices.Compact(anchors)
}

// render appends an anchor's own route and then its exceptions, for the addresses
// that no longer anchor holds.
func (c *Compiler) render(out []route.Change, anchor netip.Prefix) []route.Change {
	type share struct {
		entry     entry
		addresses float64
	}
	var room [4]share
	shares := room[:0]
	c.eachRange(anchor, func(b headerspace.Box, e entry) {
		i := slices.IndexFunc(shares, func(s share) bool { return s.entry == e })
		if i < 0 {
			i, shares = len(shares), append(shares, share{entry: e})
		}
		shares[i].addresses += b.Addresses()
	})
	if len(shares) == 0 {
		return append(out, route.Change{Match: headerspace.Match{Dst: anchor}, Entry: route.Entry{Kind: route.Drop}})
	}
	base := slices.MaxFunc(shares, func(a, b share) int { return cmp.Compare(a.addresses, b.addresses) }).entry

	out = append(out, route.Change{Match: headerspace.Match{Dst: anchor}, Entry: base.load()})
	c.eachRange(anchor, func(b headerspace.Box, e entry) {
		if e != base {
			for dst := range b.Prefixes() {
				out = append(out, route.Change{Match: headerspace.Match{Dst: dst}, Entry: e.load()})
			}
		}
	})
	return out
}

// eachRange visits an anchor's addresses with the entry that no selector overrides.
func (c *Compiler) eachRange(anchor netip.Prefix, visit func(headerspace.Box, entry)) {
	for cell, longest := range c.anchors.Matches().Within(headerspace.To(anchor)) {
		if longest.Bits() == anchor.Bits() {
			for b, e := range c.entries.Fallbacks(cell) {
				visit(b, e)
			}
		}
	}
}
