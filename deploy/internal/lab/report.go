package lab

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

// WriteTable writes the plan for people.
func (p *Plan) WriteTable(w io.Writer) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	var planes []string
	for _, plane := range p.Planes {
		about := fmt.Sprint("table ", plane.Table)
		if plane.isSDN() {
			about = fmt.Sprintf("%s, with the controller on %s", p.Controller.Bootstrap, p.Controller.Router)
		}
		planes = append(planes, fmt.Sprintf("%s (%s)", plane.Name, about))
	}
	if p.Fabric != nil {
		fmt.Fprintf(t, "Lab %s: %d Open vSwitch bridges, %d links, heartbeat %v\n", p.Name, len(p.Routers), len(p.Links), p.Interval())
		fmt.Fprintf(t, "Each has a host, in NAMESPACE%s, with the addresses. Broadcasts: %s\n", hostSuffix, p.Fabric.Broadcast)
	} else {
		fmt.Fprintf(t, "Lab %s: %d routers, %d links, hello %v\n", p.Name, len(p.Routers), len(p.Links), time.Duration(p.Hello))
		fmt.Fprintf(t, "Planes, most preferred first: %s\n", strings.Join(planes, ", "))
	}
	if m := p.Medium; m != nil {
		rate := "no limit on the rate"
		if m.Rate > 0 {
			rate = fmt.Sprintf("%d bit/s", m.Rate)
		}
		fmt.Fprintf(t, "One shared medium: %g%% loss, %s\n", float32(100*m.Loss), rate)
	}
	if len(p.Policy) > 0 {
		const shown = 8
		var names []string
		for _, r := range p.Policy[:min(shown, len(p.Policy))] {
			names = append(names, r.Name)
		}
		if more := len(p.Policy) - shown; more > 0 {
			names = append(names, fmt.Sprintf("and %d more", more))
		}
		fmt.Fprintf(t, "Policy on every router: %s\n", strings.Join(names, ", "))
	}

	fmt.Fprintln(t, "\nROUTER\tNAMESPACE\tIPV4\tIPV6\tINTERFACE:NEIGHBOUR")
	for _, r := range p.Routers {
		var neighbors []string
		for _, port := range p.ports(r.Name) {
			neighbors = append(neighbors, port.near.name+":"+string(port.far.router))
		}
		fmt.Fprintf(t, "%s\t%s\t%s\t%s\t%s\n", r.Name, r.Netns, r.Address, r.Address6, strings.Join(neighbors, " "))
	}

	heading := "\nROUTER\tNAME IN THE FILE\n"
	for _, r := range p.Routers {
		if r.Label == "" {
			continue
		}
		label := r.Label
		if ident.Check(label) != nil {
			label = strconv.Quote(label)
		}
		fmt.Fprintf(t, "%s%s\t%s\n", heading, r.Name, label)
		heading = ""
	}
	if first := p.Routers[0]; first.Log != "" && p.Fabric != nil {
		fmt.Fprintf(t, "\nThe controller's log is %s.\n", first.Log)
		fmt.Fprintf(t, "Look inside:\tmagnalium lab exec --name %s %s ovs-ofctl -O OpenFlow13 dump-flows br0\n", p.Name, first.Name)
		fmt.Fprintf(t, "Use a host:\tmagnalium lab exec --name %s --host %s ping %s\n", p.Name, first.Name, p.Routers[len(p.Routers)-1].Address)
		fmt.Fprintf(t, "Remove it:\tmagnalium lab down --name %s\n", p.Name)
	} else if first.Config != "" {
		fmt.Fprintf(t, "\nEach router's %s and %s are in %s/%s/routers/ROUTER.\n", configFile, logFile, Root, p.Name)
		fmt.Fprintf(t, "Look inside:\tmagnalium lab exec --name %s %s magnalium show planes\n", p.Name, first.Name)
		fmt.Fprintf(t, "Remove it:\tmagnalium lab down --name %s\n", p.Name)
	}
	return t.Flush()
}
