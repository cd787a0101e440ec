package compile

import (
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/route"
)

func (c *Compiler) noteSelected(m headerspace.Match) {
	selectors, _ := c.selected.Get(m.Dst)
	c.selected.Insert(m.Dst, append(selectors, m.Selector))
}

// reselect works out afresh the routes behind selectors, for the dirty destinations
// and for all others that share such a route with them. It also returns the routes
// that were there.
func (c *Compiler) reselect() (writes []route.Change, stale []headerspace.Match) {
	dirty := c.dirty.All()
	if c.selected.Size() > 0 {
		var (
			region headerspace.Set
			queue  []netip.Prefix
		)
		for b := range dirty {
			queue = slices.AppendSeq(queue, b.Prefixes())
		}
		for i := 0; i < len(queue); i++ {
			region.Add(headerspace.To(queue[i]))
			found := len(queue)
			for dst := range c.selected.Supernets(queue[i]) {
				queue = append(queue, dst)
			}
			for dst := range c.selected.Subnets(queue[i]) {
				queue = append(queue, dst)
			}
			for _, dst := range queue[found:] {
				selectors, _ := c.selected.Get(dst)
				for _, s := range selectors {
					stale = append(stale, headerspace.Match{Dst: dst, Selector: s})
				}
				c.selected.Delete(dst)
			}
		}
		dirty = region.All()
	}

	for box := range dirty {
		for b, layers := range c.entries.Layers(box) {
			for _, l := range layers[1:] {
				e := l.Value.load()
				if e.Kind == route.Local {
					// Only a drop for an unowned destination can lie below, and then it takes more.
					continue
				}
				for dst := range b.Prefixes() {
					m := headerspace.Match{Dst: dst, Selector: l.Selector}
					c.noteSelected(m)
					writes = append(writes, route.Change{Match: m, Entry: e})
				}
			}
		}
	}
	return writes, stale
}
