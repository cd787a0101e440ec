package lab

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/text/unicode/norm"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	maxNameLen = 32
	// A lab of more routers than this gets slower timers.
	smallLab = 20
	// firstIfIndex leaves room for the devices that a new namespace may come with.
	firstIfIndex = 100
)

var (
	routerNet4 = netip.MustParsePrefix("10.0.0.0/16")
	routerNet6 = netip.MustParsePrefix("fd00::/64")
	linkNet    = netip.MustParsePrefix("10.128.0.0/16")
)

// A Family is a version of IP.
type Family int

// The families. Every plane carries both.
const (
	IPv4 Family = iota
	IPv6
)

var families = [...]Family{IPv4, IPv6}

func (f Family) String() string { return [...]string{"IPv4", "IPv6"}[f] }

// Settings are the choices that shape a lab. The zero value gives the defaults.
type Settings struct {
	// Name is "lab" by default.
	Name string
	// Planes has the most preferred first, and is sdn and olsr by default, or olsr on a medium.
	Planes []string
	// Hello is 50 ms by default, or 300 ms for more than 20 routers.
	Hello time.Duration
	// Grace is left to the agent if nil.
	Grace    *time.Duration
	NoRepair bool
	// Bootstrap and CTIB are the controller's.
	Bootstrap sdn.Bootstrap
	CTIB      string
	// Medium, unless nil, takes the place of the links' veth pairs.
	Medium *Medium
	// Fabric, unless nil, takes the place of the agents and their planes.
	Fabric *Fabric
}

// A Plan is everything about a lab that is known before it is built.
type Plan struct {
	Name       string     `json:"name"`
	Routers    []Router   `json:"routers"`
	Links      []Link     `json:"links"`
	Controller Controller `json:"controller"`
	Planes     []Plane    `json:"planes"`
	Hello      Duration   `json:"hello"`
	Grace      *Duration  `json:"grace,omitempty"`
	Repair     bool       `json:"repair"`
	Medium     *Medium    `json:"medium,omitempty"`
	Fabric     *Fabric    `json:"fabric,omitempty"`
	// Policy is every router's.
	Policy []Requirement `json:"policy,omitempty"`
}

// A Duration is written as text, such as "50ms".
type Duration time.Duration

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(time.Duration(d).String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := time.ParseDuration(string(text))
	*d = Duration(parsed)
	return err
}

// A Router is one namespace, with its addresses on loopback.
type Router struct {
	Name     ident.Router `json:"name"`
	Label    string       `json:"label,omitempty"`
	Netns    string       `json:"netns"`
	Address  netip.Addr   `json:"address"`
	Address6 netip.Addr   `json:"address6"`
	// HostNetns, in a fabric, holds the host that has the addresses.
	HostNetns string `json:"host_netns,omitempty"`

	// Config, Log and PID are the agent's, and are set only by Lab.Status.
	Config string `json:"config,omitempty"`
	Log    string `json:"log,omitempty"`
	PID    int    `json:"pid,omitempty"`
}

// Addr returns the router's address in a family.
func (r Router) Addr(f Family) netip.Addr {
	if f == IPv6 {
		return r.Address6
	}
	return r.Address
}

// Prefix returns the host prefix of Addr.
func (r Router) Prefix(f Family) netip.Prefix {
	return netip.PrefixFrom(r.Addr(f), r.Addr(f).BitLen())
}

// A Link is one veth pair, or two routers in range on a medium. Each weight is that of leaving by its end.
type Link struct {
	A        ident.Router `json:"a"`
	AIf      string       `json:"a_if"`
	AAddress netip.Addr   `json:"a_address,omitzero"`
	AWeight  float64      `json:"a_weight"`
	B        ident.Router `json:"b"`
	BIf      string       `json:"b_if"`
	BAddress netip.Addr   `json:"b_address,omitzero"`
	BWeight  float64      `json:"b_weight"`
}

// Controller says where the controller runs. Without the plane sdn, it says where one belongs.
type Controller struct {
	Router    ident.Router   `json:"router"`
	Address   netip.AddrPort `json:"address,omitzero"`
	Bootstrap sdn.Bootstrap  `json:"bootstrap,omitempty"`
	CTIB      string         `json:"ctib,omitempty"`
}

// NewPlan lays a lab out. It depends on nothing but its arguments.
func NewPlan(g *topology.Graph, s Settings) (*Plan, error) {
	p := &Plan{
		Name:       cmp.Or(s.Name, "lab"),
		Controller: Controller{Router: g.Routers[0].Name},
		Hello:      Duration(cmp.Or(s.Hello, 50*time.Millisecond)),
		Grace:      (*Duration)(s.Grace),
		Repair:     !s.NoRepair,
	}
	if err := checkName(p.Name); err != nil {
		return nil, err
	}
	if s.Hello < 0 || s.Grace != nil && *s.Grace < 0 {
		return nil, errors.New("the hello interval and the grace time cannot be negative")
	}
	if s.Hello == 0 && len(g.Routers) > smallLab {
		p.Hello = Duration(300 * time.Millisecond)
	}
	if s.Fabric != nil && (len(s.Planes) > 0 || s.Grace != nil || s.NoRepair || s.Medium != nil) {
		return nil, errors.New("a fabric has point-to-point links and no agents, so it takes no planes, grace time, repair setting or medium")
	}
	var err error
	if p.Planes, err = planPlanes(s); err != nil {
		return nil, err
	}
	if err := p.planController(s); err != nil {
		return nil, err
	}
	for i, r := range g.Routers {
		p.Routers = append(p.Routers, Router{
			Name: r.Name, Label: r.Label, Netns: p.Name + "-" + string(r.Name),
			Address: nth(routerNet4, i+1), Address6: nth(routerNet6, i+1),
		})
	}
	degree := make([]int, len(g.Routers))
	nextInterface := func(router int) string {
		degree[router]++
		return fmt.Sprintf("eth%d", degree[router])
	}
	for i, l := range g.Links {
		p.Links = append(p.Links, Link{
			A: g.Routers[l.A].Name, AIf: nextInterface(l.A), AAddress: nth(linkNet, 2*i), AWeight: l.AB,
			B: g.Routers[l.B].Name, BIf: nextInterface(l.B), BAddress: nth(linkNet, 2*i+1), BWeight: l.BA,
		})
	}
	if s.Fabric != nil {
		err = p.planFabric(s)
	} else if s.Medium != nil {
		err = p.share(*s.Medium)
	}
	return p, err
}

func checkName(name string) error {
	if !topology.IsSimple(name) || len(name) > maxNameLen {
		return fmt.Errorf("%q cannot name a lab: use up to %d letters, digits, '_', '.' and '-', and start with neither of the last two", name, maxNameLen)
	}
	return nil
}

func nth(p netip.Prefix, n int) netip.Addr {
	raw := p.Addr().AsSlice()
	binary.BigEndian.PutUint16(raw[len(raw)-2:], uint16(n))
	addr, _ := netip.AddrFromSlice(raw)
	return addr
}

// Router finds a router by its name or its label.
func (p *Plan) Router(name string) (Router, error) {
	label := norm.NFC.String(name)
	i := slices.IndexFunc(p.Routers, func(r Router) bool {
		return string(r.Name) == name || r.Label != "" && r.Label == label
	})
	if i < 0 {
		return Router{}, fmt.Errorf("the lab %s has no router %q", p.Name, name)
	}
	return p.Routers[i], nil
}

// Pair finds two routers as Router does.
func (p *Plan) Pair(a, b string) (Router, Router, error) {
	first, errA := p.Router(a)
	second, errB := p.Router(b)
	return first, second, cmp.Or(errA, errB)
}

// graph returns the topology, with routers and links in the plan's order.
func (p *Plan) graph() *topology.Graph {
	g := new(topology.Graph)
	places := map[ident.Router]int{}
	for i, r := range p.Routers {
		places[r.Name] = i
		g.Routers = append(g.Routers, topology.Router{Name: r.Name, Label: r.Label})
	}
	for _, l := range p.Links {
		g.Links = append(g.Links, topology.Link{A: places[l.A], B: places[l.B], AB: l.AWeight, BA: l.BWeight})
	}
	return g
}

// An end is one interface of a link. Its index is unique in the whole lab,
// because the kernel is slow to report carrier on a veth whose ends share one.
type end struct {
	router  ident.Router
	name    string
	index   int
	address netip.Prefix
	weight  float64
}

func (e end) mac() net.HardwareAddr {
	return net.HardwareAddr{2, 0, 0, 0, byte(e.index >> 8), byte(e.index)}
}

// gateway is the address by which the other end reaches this one. For IPv6 it
// is what the kernel derives from the MAC address whenever the link comes up.
func (e end) gateway(f Family) netip.Addr {
	if f == IPv4 {
		return e.address.Addr()
	}
	m := e.mac()
	return netip.AddrFrom16([16]byte{0xfe, 0x80, 8: m[0] ^ 2, m[1], m[2], 0xff, 0xfe, m[3], m[4], m[5]})
}

// A port is a link as one of its routers sees it.
type port struct {
	link      int
	near, far end
}

func (p port) reverse() port { return port{p.link, p.far, p.near} }

// port returns a link as seen from its router A.
func (p *Plan) port(link int) port {
	l := p.Links[link]
	a, b, bits := firstIfIndex+2*link, firstIfIndex+2*link+1, 31
	if p.Medium != nil {
		a, b, bits = radioIndex(l.AAddress), radioIndex(l.BAddress), linkNet.Bits()
	}
	return port{
		link: link,
		near: end{l.A, l.AIf, a, netip.PrefixFrom(l.AAddress, bits), l.AWeight},
		far:  end{l.B, l.BIf, b, netip.PrefixFrom(l.BAddress, bits), l.BWeight},
	}
}

// ports returns a router's links in the order of its interfaces.
func (p *Plan) ports(router ident.Router) []port {
	var ports []port
	for i, l := range p.Links {
		switch router {
		case l.A:
			ports = append(ports, p.port(i))
		case l.B:
			ports = append(ports, p.port(i).reverse())
		}
	}
	return ports
}

// portOf returns the port by which a route of some router leaves.
func (p *Plan) portOf(r netlink.Route) (port, bool) {
	if p.Medium != nil {
		if via, ok := r.Via.(*netlink.Via); ok {
			r.Gw = via.Addr
		}
		gateway, _ := netip.AddrFromSlice(r.Gw)
		for i := range p.Links {
			for _, way := range []port{p.port(i), p.port(i).reverse()} {
				if way.near.index == r.LinkIndex && (way.far.gateway(IPv4) == gateway.Unmap() || way.far.gateway(IPv6) == gateway) {
					return way, true
				}
			}
		}
		return port{}, false
	}
	n := r.LinkIndex - firstIfIndex
	switch {
	case n < 0 || n >= 2*len(p.Links):
		return port{}, false
	case n%2 == 1:
		return p.port(n / 2).reverse(), true
	}
	return p.port(n / 2), true
}

// between returns a's ports towards b, or the one of them that iface names.
func (p *Plan) between(a, b, iface string) ([]port, error) {
	from, to, err := p.Pair(a, b)
	if err != nil {
		return nil, err
	}
	ports := slices.DeleteFunc(p.ports(from.Name), func(p port) bool {
		return p.far.router != to.Name || iface != "" && p.near.name != iface
	})
	switch {
	case len(ports) > 0:
		return ports, nil
	case iface != "":
		return nil, fmt.Errorf("%s has no interface %q that leads to %s", from.Name, iface, to.Name)
	}
	return nil, fmt.Errorf("no link joins %s and %s", from.Name, to.Name)
}
