package bench

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/magnalium/magnalium/deploy/internal/lab"
)

// A Contender is one way to route the network.
type Contender string

// The contenders.
const (
	SDN      Contender = "sdn"
	OLSR     Contender = "olsr"
	Composed Contender = "composed"
	Repair   Contender = "repair"
	FRR      Contender = "frr"
)

// Contenders holds them all.
var Contenders = []Contender{SDN, OLSR, Composed, Repair, FRR}

// Title describes a contender to people.
func (c Contender) Title() string {
	return map[Contender]string{
		SDN: "SDN alone", OLSR: "OLSRv2 alone", Composed: "Magnalium, no repair", Repair: "Magnalium", FRR: "FRR OSPF + BFD",
	}[c]
}

func (c Contender) hasController() bool { return c != OLSR && c != FRR }

func (c Contender) up(ctx context.Context, o Options) (*lab.Lab, error) {
	plan, err := lab.NewPlan(o.Graph, lab.Settings{Name: "bench", Hello: o.Hello, NoRepair: c == Composed})
	if err != nil {
		return nil, err
	}
	how := lab.Options{Binary: o.Binary, Timeout: upLimit, Log: o.Log}
	if rival := map[Contender]lab.Rival{SDN: lab.BareSDN, OLSR: lab.BareOLSR, FRR: lab.FRR}[c]; rival != nil {
		return lab.UpBare(ctx, plan, rival, how)
	}
	if c == Composed {
		// The paper composes the very planes that it measures alone.
		how.Configure = func(c *lab.Config) { c.Planes[1].OLSR.Hurry(c.Hello) }
	}
	return lab.Up(ctx, plan, how)
}

// ready returns nil if all of a contender's parts are in touch.
func (c Contender) ready(ctx context.Context, l *lab.Lab) (err error) {
	switch {
	case c == FRR:
		err = l.BFDUp()
	case c.hasController():
		_, err = l.AskController(ctx, "/healthz")
	}
	return err
}

// Choose reads names of contenders or faults. None means all.
func Choose[N ~string](kind string, names []string, all []N) ([]N, error) {
	var chosen []N
	for _, name := range names {
		if !slices.Contains(all, N(name)) {
			return nil, fmt.Errorf("there is no %s %q: choose from %s", kind, name, strings.Trim(fmt.Sprint(all), "[]"))
		}
		if !slices.Contains(chosen, N(name)) {
			chosen = append(chosen, N(name))
		}
	}
	if chosen == nil {
		return all, nil
	}
	return chosen, nil
}
