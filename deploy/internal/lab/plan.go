package lab

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	maxNameLen = 32
	// A lab of more routers than this gets slower timers.
	smallLab = 20
)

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

func (p *Plan) place(name ident.Router) int {
	return slices.IndexFunc(p.Routers, func(r Router) bool { return r.Name == name })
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
