package channel

import (
	"slices"

	"github.com/magnalium/magnalium/cp/internal/inband"
)

// consult adds the ways that the catalogue knows from a node and to it (Fongen VII). It
// names ports, whose numbers are known only once their switch has connected.
func (a *App) consult(n *node) {
	if a.config.Bootstrap != inband.Proactive || a.root.sw == nil || !n.ready() || n.sw.Entry == nil {
		return
	}
	for _, listed := range n.sw.Entry.Ports {
		port := n.sw.PortNamed(listed.Name)
		if port == nil {
			continue
		}
		peer := a.root
		if a.root.sw.Entry != listed.Peer {
			if peer = a.node(listed.Peer.Address); peer == nil {
				continue
			}
			if peer.sw == nil {
				peer.foreign = peer.address != inband.DefaultAddress(string(listed.Peer.Name), a.c.Address)
			}
			if w := peer.addWay(n, port.No); w != nil && w.in == 0 && peer.sw != nil {
				if far := peer.sw.PortNamed(listed.PeerPort); far != nil {
					w.in = far.No
				}
			}
		}
		for _, w := range n.ways {
			if w.parent != peer || w.proven || peer.sw == nil {
				continue
			}
			if far := peer.sw.Port(w.out); far != nil && far.Name == listed.PeerPort {
				w.in = port.No
			}
		}
	}
}

// consultAll is for when the catalogue, or the root's place in it, has become known.
func (a *App) consultAll() {
	for _, n := range append([]*node{a.root}, a.nodes...) {
		a.consult(n)
	}
}

// recatalogue drops the ways that only the old catalogue vouched for, and takes the new one's.
func (a *App) recatalogue() {
	if a.config.Bootstrap == inband.Proactive {
		for _, n := range a.nodes {
			n.ways = slices.DeleteFunc(n.ways, func(w *way) bool { return !w.proven && w != n.uplink })
		}
		a.consultAll()
		a.unplanned = true
	}
	if a.conform != nil {
		a.expel()
	}
}
