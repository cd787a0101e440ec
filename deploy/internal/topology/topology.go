// Package topology reads and builds the graphs that labs are made from, and
// finds paths in them.
package topology

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/textfile"
)

// The largest topology. A lab's routes grow with the square of its routers.
const (
	MaxRouters  = 1000
	MaxLinks    = 10000
	MaxFileSize = 4 << 20
)

// A Graph is a network of routers and point-to-point links. It may be in
// several parts and have parallel links, but has no link from a router to itself.
type Graph struct {
	Routers []Router
	Links   []Link
	// Notes tell the user what was left out of a file.
	Notes []string
}

// A Router has a simple name that is unique in its graph.
type Router struct {
	Name ident.Router
	// Label is the name in the file, where that was not simple or not unique.
	Label string
}

// A Link joins two routers, given by their places in Graph.Routers.
type Link struct {
	A, B int
	// AB and BA are the positive weights of the two directions.
	AB, BA float64
}

// Load returns the built-in topology of that name, or else reads a file.
func Load(source string) (*Graph, error) {
	if g, known, err := builtin(source); known {
		return g, err
	}
	f, err := os.Open(source)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%q is neither a file nor a built-in topology (%s)", source, builtins)
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, MaxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > MaxFileSize {
		return nil, textfile.Errorf(source, 0, "the file is larger than the limit of %d bytes", MaxFileSize)
	}
	text, err := textfile.Decode(source, fromLatin1(raw))
	if err != nil {
		return nil, err
	}
	return Parse(source, text)
}

// Parse reads an edge list, GraphML, GML, NetJSON or a containerlab topology.
// Routers and links keep the order of the file, of which nothing is ever run.
func Parse(file, text string) (*Graph, error) {
	d := newDraft(file)
	if err := readerFor(file, text)(d, text); err != nil {
		return nil, err
	}
	return d.finish()
}
