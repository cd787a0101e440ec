package lab

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/ident"
)

const (
	// CatalogueFile lies beside the configuration of the controller's router.
	CatalogueFile = "catalogue"
	// switchListen is where every switch takes ovs-ofctl, each in its own namespace.
	switchListen   = "127.0.0.1:6654"
	controllerHTTP = "127.0.0.1:7182"
	openFlowPort   = 6653
	// maxSDNCost leaves room for three decimal places in Rocketfuel's weights.
	maxSDNCost = 1 << 16
)

// An OpenFlowConfig is the settings of the agent's bundled switch.
type OpenFlowConfig struct {
	Controller    netip.AddrPort    `yaml:"controller"`
	Bootstrap     sdn.Bootstrap     `yaml:"bootstrap"`
	Address       string            `yaml:"address,omitempty"`
	Hello         Duration          `yaml:"hello,omitempty"`
	Listen        string            `yaml:"listen,omitempty"`
	Weight        []string          `yaml:"weight,omitempty"`
	RunController *ControllerConfig `yaml:"run_controller,omitempty"`
}

// A ControllerConfig is the settings of the controller, on the router that runs it.
type ControllerConfig struct {
	HTTP      string `yaml:"http"`
	Catalogue string `yaml:"catalogue,omitempty"`
	CTIB      string `yaml:"ctib,omitempty"`
}

// planController settles how switches reach the controller, if there is one.
func (p *Plan) planController(s Settings) error {
	if !slices.ContainsFunc(p.Planes, Plane.isSDN) {
		if s.Bootstrap != "" || s.CTIB != "" {
			return errors.New("a bootstrap and CTIB are for the plane sdn, which this lab does not have")
		}
		return nil
	}
	c := &p.Controller
	c.Address, c.Bootstrap, c.CTIB = netip.AddrPortFrom(nth(controlNet, 1), openFlowPort), cmp.Or(s.Bootstrap, sdn.Reactive), s.CTIB
	if !slices.Contains([]sdn.Bootstrap{sdn.Reactive, sdn.Proactive, sdn.ConForm}, c.Bootstrap) {
		return fmt.Errorf("a lab has no bootstrap %q: choose from reactive, proactive and conform", c.Bootstrap)
	}
	return sdn.ControllerOptions{Listen: c.Address, CTIB: c.CTIB}.Check()
}

func (p *Plan) openFlowConfig(r Router) *OpenFlowConfig {
	c := &OpenFlowConfig{
		Controller: p.Controller.Address, Bootstrap: p.Controller.Bootstrap, Address: nth(controlNet, p.place(r.Name)+1).String(), Listen: switchListen,
	}
	cost := p.costs(maxSDNCost)
	for _, port := range p.ports(r.Name) {
		if weight := cost(port.near.weight); weight != 1 {
			c.Weight = append(c.Weight, fmt.Sprintf("%s=%d", port.near.name, weight))
		}
	}
	if r.Name == p.Controller.Router {
		c.RunController = &ControllerConfig{HTTP: controllerHTTP, CTIB: p.Controller.CTIB}
		if p.Catalogue() != "" {
			c.RunController.Catalogue = CatalogueFile
		}
	}
	return c
}

// Catalogue returns the text of the controller's catalogue, or "" if it needs none.
// Open vSwitch cannot tell it the weights of its ports.
func (p *Plan) Catalogue() string {
	weighted := p.Fabric != nil && slices.ContainsFunc(p.Links, func(l Link) bool { return l.AWeight != 1 || l.BWeight != 1 })
	if p.Controller.Bootstrap != sdn.Proactive && !weighted {
		return ""
	}
	var text strings.Builder
	for i, r := range p.Routers {
		fmt.Fprintf(&text, "switch %s address %v\n", r.Name, nth(controlNet, i+1))
	}
	cost := p.costs(maxSDNCost)
	for _, l := range p.Links {
		fmt.Fprintf(&text, "link %s %s %s %s", l.A, l.AIf, l.B, l.BIf)
		if weighted {
			fmt.Fprintf(&text, " weight %d,%d", cost(l.AWeight), cost(l.BWeight))
		}
		text.WriteByte('\n')
	}
	return text.String()
}

// AskController is Get for the controller.
func (l *Lab) AskController(ctx context.Context, path string) ([]byte, error) {
	return l.get(ctx, controllerService, string(l.Controller.Router), path)
}

// override has a router's switch send dst by an interface, or drop it if that is "".
func (l *Lab) override(router string, dst netip.Prefix, iface string) error {
	return l.tellSwitch(router, func(conn net.Conn) error { return sdn.Override(conn, dst, iface) })
}

func (l *Lab) tellSwitch(router string, tell func(net.Conn) error) error {
	err := l.Do(router, func() error {
		conn, err := net.DialTimeout("tcp4", switchListen, patience)
		if err != nil {
			return err
		}
		defer conn.Close()
		return cmp.Or(conn.SetDeadline(time.Now().Add(patience)), tell(conn))
	})
	if err != nil {
		return fmt.Errorf("the switch of %s: %w", router, err)
	}
	return nil
}

// verified is Converged for a plane that has no kernel table, so the agents are
// asked. It leaves out the routers that the controller cannot reach, and the
// destinations that the policy governs.
func (l *Lab) verified(ctx context.Context, plane ident.Plane) error {
	parts := l.graph().Parts()
	home := parts[l.place(l.Controller.Router)]
	var result shortfall
	for i, r := range l.Routers {
		if parts[i] != home {
			continue
		}
		body, err := l.Get(ctx, string(r.Name), "/lec?plane="+string(plane))
		if err != nil {
			return err
		}
		var lec struct {
			Classes []struct {
				Verdict string
				Sets    []string
			}
		}
		if err := json.Unmarshal(body, &lec); err != nil {
			return fmt.Errorf("the LEC table of %s: %w", r.Name, err)
		}
		right := map[string]bool{}
		for _, class := range lec.Classes {
			for _, set := range class.Sets {
				right[set] = class.Verdict == "ok"
			}
		}
		for j, to := range l.Routers {
			for _, f := range families {
				if j == i || parts[j] != home || l.governs(to, f) {
					continue
				}
				if result.total++; right[to.Prefix(f).String()] {
					result.arrive++
				} else {
					result.src, result.stuck, result.dst = r, r, to.Addr(f)
				}
			}
		}
	}
	if result.arrive < result.total {
		return &result
	}
	return nil
}
