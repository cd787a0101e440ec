package topology

import (
	"iter"
	"slices"
	"strings"
)

// The limits on a document, which bound the memory and the stack that it costs.
const (
	maxDepth    = 64
	maxElements = 500_000
)

// An element is a value in GraphML, GML, JSON or YAML, which all nest alike. The
// items of a list have no name, and XML's attributes are named "@id" and so on.
type element struct {
	name, text string
	line       int
	children   []*element
}

// all yields the children of a name, in any case. A nil element has none.
func (e *element) all(name string) iter.Seq[*element] {
	return func(yield func(*element) bool) {
		if e == nil {
			return
		}
		for _, c := range e.children {
			if strings.EqualFold(c.name, name) && !yield(c) {
				return
			}
		}
	}
}

// child returns the first child of a name, or nil.
func (e *element) child(name string) *element {
	for c := range e.all(name) {
		return c
	}
	return nil
}

// value returns the text of the first of the named children that has any.
func (e *element) value(names ...string) string {
	for _, name := range names {
		if c := e.child(name); c != nil && strings.TrimSpace(c.text) != "" {
			return strings.TrimSpace(c.text)
		}
	}
	return ""
}

// The attributes that give a router its name, and a link its weight.
var (
	labelKeys  = []string{"label", "name"}
	weightKeys = []string{"weight", "cost", "metric"}
)

// onlyGraph returns the one child of e that is a graph.
func (d *draft) onlyGraph(e *element, format string) (*element, error) {
	switch graphs := slices.Collect(e.all("graph")); len(graphs) {
	case 0:
		return nil, d.errorf(0, "this is not %s: it holds no graph", format)
	case 1:
		return graphs[0], nil
	default:
		return nil, d.errorf(graphs[1].line, "a second graph starts here, and a topology is one")
	}
}

// A document is a tree of elements that grows as a file is read.
type document struct {
	*draft
	// open leads from the root to the element that is being read.
	open     []*element
	elements int
}

func newDocument(d *draft) *document { return &document{draft: d, open: []*element{{}}} }

func (d *document) root() *element { return d.open[0] }

func (d *document) current() *element { return d.open[len(d.open)-1] }

func (d *document) nested() bool { return len(d.open) > 1 }

// add appends an element to the current one.
func (d *document) add(e *element) error {
	if d.elements++; d.elements > maxElements {
		return d.errorf(e.line, "there are more values than the limit of %d", maxElements)
	}
	d.current().children = append(d.current().children, e)
	return nil
}

// enter adds an element, which is current until leave.
func (d *document) enter(e *element) error {
	if len(d.open) > maxDepth {
		return d.errorf(e.line, "values are nested deeper than the limit of %d", maxDepth)
	}
	err := d.add(e)
	d.open = append(d.open, e)
	return err
}

func (d *document) leave() { d.open = d.open[:len(d.open)-1] }
