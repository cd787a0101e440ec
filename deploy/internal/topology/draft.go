package topology

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/magnalium/magnalium/internal/textfile"
)

const (
	// The range of a weight keeps every sum along a path exact enough to compare.
	minWeight = 1e-6
	maxWeight = 1e9

	maxNotes = 20
)

// A draft is the graph of a file that is being read, in any format.
type draft struct {
	file   string
	labels []string
	// places leads from the id that links use to the router's place in labels.
	places map[string]int
	links  []Link
	// oneWay holds, for an ordered pair, the links listed in that direction only.
	oneWay map[[2]int][]int
	notes  []string
	untold int
}

func newDraft(file string) *draft {
	return &draft{file: file, places: map[string]int{}, oneWay: map[[2]int][]int{}}
}

func (d *draft) errorf(line int, format string, args ...any) error {
	return textfile.Errorf(d.file, line, format, args...)
}

func (d *draft) note(line int, format string, args ...any) {
	if len(d.notes) == maxNotes {
		d.untold++
		return
	}
	d.notes = append(d.notes, d.errorf(line, format, args...).Error())
}

func tidy(s string) string { return norm.NFC.String(strings.TrimSpace(s)) }

func (d *draft) has(id string) bool {
	_, ok := d.places[tidy(id)]
	return ok
}

// declare adds a router. It is named after its label, or else its id.
func (d *draft) declare(line int, id, label string) error {
	switch id = tidy(id); {
	case id == "":
		return d.errorf(line, "this node has no id")
	case d.has(id):
		return d.errorf(line, "the node %.60q is declared twice", id)
	}
	d.places[id] = len(d.labels)
	return d.addRouter(line, cmp.Or(tidy(label), id))
}

func (d *draft) addRouter(line int, label string) error {
	if len(d.labels) == MaxRouters {
		return d.errorf(line, "there are more routers than the limit of %d", MaxRouters)
	}
	d.labels = append(d.labels, label)
	return nil
}

func (d *draft) place(line int, id string) (int, error) {
	place, ok := d.places[tidy(id)]
	switch {
	case ok:
		return place, nil
	case tidy(id) == "":
		return 0, d.errorf(line, "this link does not name both of its ends")
	}
	return 0, d.errorf(line, "this link leads to %.60q, and no such node is declared", id)
}

// An edge is a link as a file gives it.
type edge struct {
	line     int
	from, to string
	// weight is "" for 1.
	weight string
	// A directed edge gives the other direction of the earliest link that still
	// lacks it. Otherwise an edge is a new link.
	directed bool
}

func (d *draft) join(e edge) error {
	a, errA := d.place(e.line, e.from)
	b, errB := d.place(e.line, e.to)
	weight, errWeight := d.weight(e)
	if err := cmp.Or(errA, errB, errWeight); err != nil {
		return err
	}
	forward, reverse := [2]int{a, b}, [2]int{b, a}
	switch waiting := d.oneWay[reverse]; {
	case a == b:
		d.note(e.line, "left out the link from %.60q to itself", d.labels[a])
	case e.directed && len(waiting) > 0:
		d.links[waiting[0]].BA = weight
		d.oneWay[reverse] = waiting[1:]
	case len(d.links) == MaxLinks:
		return d.errorf(e.line, "there are more links than the limit of %d", MaxLinks)
	default:
		if e.directed {
			d.oneWay[forward] = append(d.oneWay[forward], len(d.links))
		}
		d.links = append(d.links, Link{A: a, B: b, AB: weight, BA: weight})
	}
	return nil
}

// weightAttribute passes over a weight of 0, which the formats with attributes
// allow, as for the distance between two routers in one place.
func (d *draft) weightAttribute(line int, weight string) string {
	if w, err := strconv.ParseFloat(weight, 64); err == nil && w == 0 {
		d.note(line, "took the weight 0 as 1")
		return ""
	}
	return weight
}

func (d *draft) weight(e edge) (float64, error) {
	weight, err := strconv.ParseFloat(cmp.Or(strings.TrimSpace(e.weight), "1"), 64)
	if err != nil || !(weight >= minWeight && weight <= maxWeight) {
		return 0, d.errorf(e.line, "the weight %.60q is not a number, such as 2.5, from %f to %.0f", e.weight, minWeight, maxWeight)
	}
	return weight, nil
}

func (d *draft) finish() (*Graph, error) {
	if len(d.links) == 0 {
		return nil, d.errorf(0, "there is no link between two routers")
	}
	if d.untold > 0 {
		d.notes = append(d.notes, fmt.Sprintf("%s: and %d more notes", d.file, d.untold))
	}
	return &Graph{Routers: nameRouters(d.labels), Links: d.links, Notes: d.notes}, nil
}
