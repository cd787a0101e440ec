package fabric

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// The bounds of the host table. A host beyond them is not served, so that a port which
// makes up addresses cannot push out those that are in use.
const (
	maxHosts     = 16384
	maxPortHosts = 1024
	maxAddresses = 16
)

// A host is one MAC address.
type host struct {
	mac  openflow.MAC
	port *port
	// since is when it came to its port.
	since time.Time
	// addresses has the least recently seen first.
	addresses []netip.Addr
}

// A binding says which host has an IP address.
type binding struct {
	host *host
	seen time.Time
	// asked is when it was passed an ARP request that it has not answered, or zero.
	asked time.Time
}

// A claim is a known host's appearance on another port.
type claim struct {
	host *host
	// due is the port's count of quiet heartbeats at which the claim is believed.
	due int
}

// see returns the host that has sent a frame by a port, or nil if the frame must be dropped.
//
// A known host on another port has either moved, or its frame has come back by a link that
// discovery has yet to find. So it is moved only if the port passes a new probation.
func (a *App) see(p *port, mac openflow.MAC) *host {
	h := a.hosts[mac]
	switch {
	case h != nil && h.port == p:
		return h
	case len(p.hosts)+len(p.claims) >= maxPortHosts || h == nil && len(a.hosts) >= maxHosts:
		a.counts.refused++
		a.refusedAt = a.c.Now()
	case h == nil:
		h = &host{mac: mac}
		a.hosts[mac] = h
		a.counts.learned++
		a.attach(h, p)
		return h
	case !slices.ContainsFunc(p.claims, func(c claim) bool { return c.host.mac == mac }):
		p.claims = append(p.claims, claim{h, p.quiet + probation})
	}
	return nil
}

func (a *App) grantClaims(p *port) {
	for len(p.claims) > 0 && p.claims[0].due <= p.quiet {
		h := p.claims[0].host
		p.claims = p.claims[1:]
		if a.hosts[h.mac] != h {
			a.see(p, h.mac) // It has been forgotten meanwhile.
			continue
		}
		a.counts.moved++
		a.detach(h)
		a.attach(h, p)
	}
}

func (a *App) attach(h *host, p *port) {
	h.port, h.since, p.hosts = p, a.c.Now(), append(p.hosts, h)
	p.node.set(a.attachment(h))
}

// detach removes every flow that leads to a host, or lets its frames in.
func (a *App) detach(h *host) {
	for _, n := range a.nodes {
		if n.routes[h.mac] {
			delete(n.routes, h.mac)
			n.unset(ingress(n, h))
		}
	}
	h.port.node.unset(a.attachment(h))
	h.port.hosts = slices.DeleteFunc(h.port.hosts, func(g *host) bool { return g == h })
}

func (a *App) forget(h *host) {
	a.detach(h)
	for _, address := range h.addresses {
		delete(a.bindings, address)
	}
	delete(a.hosts, h.mac)
}

// vacate forgets the hosts of a port.
func (a *App) vacate(p *port) {
	for p.claims = nil; len(p.hosts) > 0; {
		a.forget(p.hosts[0])
	}
}

// idle takes the news that a host's frames have not come by a port for Config.Age.
func (a *App) idle(n *node, m openflow.Match) {
	if h := a.hosts[macOf(m, openflow.FieldEthSrc)]; h != nil && h.port == n.port(m.InPort()) {
		a.counts.aged++
		a.forget(h)
	}
}

// ageAbsent ages the hosts of a switch that has no session, and so cannot.
func (a *App) ageAbsent(n *node) {
	if a.c.Due(n.sw.Heard().Add(a.config.Age)) {
		for _, p := range n.ports {
			a.counts.aged += uint64(len(p.hosts))
			a.vacate(p)
		}
	}
}

// bind records that a host has sent from an address. A router sends from those of
// others, so only one that is declared, by ARP, displaces anything.
func (a *App) bind(h *host, address netip.Addr, declared bool) {
	old := a.bindings[address]
	switch {
	case !address.IsGlobalUnicast() && !address.IsLinkLocalUnicast():
		return
	case !declared && (old != nil && old.host != h || old == nil && len(h.addresses) == maxAddresses):
		return
	case old != nil:
		a.unbind(address)
	}
	if len(h.addresses) == maxAddresses {
		a.unbind(h.addresses[0])
	}
	a.bindings[address], h.addresses = &binding{host: h, seen: a.c.Now()}, append(h.addresses, address)
}

func (a *App) unbind(address netip.Addr) {
	h := a.bindings[address].host
	h.addresses = slices.DeleteFunc(h.addresses, func(other netip.Addr) bool { return other == address })
	delete(a.bindings, address)
}

// macOf returns a match's Ethernet address, or zero.
func macOf(m openflow.Match, id openflow.FieldID) (mac openflow.MAC) {
	f, _ := m.Get(id)
	copy(mac[:], f.Value)
	return mac
}
