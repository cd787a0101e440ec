package controller

import (
	"slices"
	"time"
)

// maxPeers bounds the links of one port, which has several on a shared medium.
const maxPeers = 32

// A LinkID is never given to two links.
type LinkID uint64

// A Link joins ports of two switches. It stays in the database while it is down.
type Link struct {
	ID   LinkID
	Ends [2]*Port
	// Up is whether discovery frames cross it in both directions.
	Up bool
	// Since is when Up last changed.
	Since time.Time

	// from has the direction that starts at each end.
	from [2]direction
}

// A direction is what discovery has found of one way across a link.
type direction struct {
	// heard is when a frame last crossed, and is zero while the direction is in doubt.
	heard time.Time
	// missed counts the frames since then that are known to have been sent, the first by missedAt.
	missed   int
	missedAt time.Time
}

// Links returns every link, up or down, oldest first. The caller only reads the slice.
func (c *Controller) Links() []*Link { return c.links }

// Links returns the links that have been seen on the port, up or down. A port with
// none leads to hosts, or to a switch that has not yet connected.
func (p *Port) Links() []*Link { return p.links }

// Far returns the other end.
func (l *Link) Far(p *Port) *Port { return l.Ends[1-l.side(p)] }

func (l *Link) side(p *Port) int {
	if l.Ends[0] == p {
		return 0
	}
	return 1
}

// Usable reports whether the link is up and has its medium to itself. OpenFlow names
// a port and no neighbour, so a frame for one switch of a segment would reach them all.
func (l *Link) Usable() bool { return l.Up && l.Ends[0].peers() == 1 && l.Ends[1].peers() == 1 }

// peers counts the links of the port that are up.
func (p *Port) peers() (n int) {
	for _, l := range p.links {
		if l.Up {
			n++
		}
	}
	return n
}

// hear records that a frame has crossed from one port to another.
func (c *Controller) hear(from, to *Port) {
	i := slices.IndexFunc(to.links, func(l *Link) bool { return l.Far(to) == from })
	if i < 0 {
		if i = len(to.links); i == maxPeers || len(from.links) == maxPeers {
			return
		}
		c.lastLink++
		l := &Link{ID: c.lastLink, Ends: [2]*Port{from, to}, Since: c.now}
		c.links, from.links, to.links = append(c.links, l), append(from.links, l), append(to.links, l)
	}
	l := to.links[i]
	there, back := &l.from[l.side(from)], &l.from[l.side(to)]
	news := there.heard.IsZero()
	*there = direction{heard: c.now}
	switch {
	case !back.heard.IsZero():
		c.setLink(l, true, "heard both ways")
	case news:
		to.probe()
	}
}

// lose takes a link down, until both directions have been heard anew.
func (c *Controller) lose(l *Link, why string) {
	l.from = [2]direction{}
	c.setLink(l, false, why)
}

func (c *Controller) setLink(l *Link, up bool, why string) {
	if l.Up != up {
		l.Up, l.Since = up, c.now
		c.Counters.LinkChanges++
		c.Log.Info("link changed", "a", l.Ends[0], "b", l.Ends[1], "up", up, "cause", why)
		c.emit(LinkChanged{l})
	}
}

// unplug removes a port's links from the database.
func (c *Controller) unplug(p *Port) {
	for _, l := range slices.Clone(p.links) {
		c.lose(l, "a port is gone")
		for _, list := range []*[]*Link{&c.links, &l.Ends[0].links, &l.Ends[1].links} {
			*list = slices.DeleteFunc(*list, func(m *Link) bool { return m == l })
		}
	}
}
