package router

import (
	"slices"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/ident"
)

// maxLostPeers bounds the lost neighbours that are kept for their names.
const maxLostPeers = 256

// peers holds the neighbours on each link, the longest unchanged first.
type peers []adjacency.Peer

// with returns the peers once a neighbour is heard on an event's links alone.
func (ps peers) with(name ident.Router, e flood.Event) peers {
	ps = slices.DeleteFunc(ps, func(p adjacency.Peer) bool {
		return p.Neighbor == name && slices.ContainsFunc(e.Links, func(l flood.Link) bool { return l.Index == p.IfIndex })
	})
	lost := 0
	for i := range ps {
		if ps[i].Heard = ps[i].Heard && ps[i].Neighbor != name; !ps[i].Heard {
			lost++
		}
	}
	ps = slices.DeleteFunc(ps, func(p adjacency.Peer) bool {
		if p.Heard || lost <= maxLostPeers {
			return false
		}
		lost--
		return true
	})
	for _, l := range e.Links {
		ps = append(ps, adjacency.Peer{
			Neighbor: name, IfIndex: l.Index, Addrs: l.Addrs, Other: e.Addrs, Heard: !l.Overdue, Weak: l.Weak, Unsteady: l.Unsteady, Moving: e.Moving,
		})
	}
	return ps
}

// heardOn counts the links on which a neighbour is heard.
func (ps peers) heardOn(name ident.Router) (links int) {
	for _, p := range ps {
		if p.Neighbor == name && p.Heard {
			links++
		}
	}
	return links
}
