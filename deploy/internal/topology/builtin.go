package topology

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/magnalium/magnalium/internal/ident"
)

// builtin reports whether source names a built-in topology, and builds it.
func builtin(source string) (g *Graph, known bool, err error) {
	if source == "paper" {
		return paper(), true, nil
	}
	kind, size, found := strings.Cut(source, ":")
	switch {
	case found && kind == "line":
		g, err = chain(size, false)
	case found && kind == "ring":
		g, err = chain(size, true)
	case found && kind == "grid":
		g, err = grid(size)
	default:
		return nil, false, nil
	}
	if err != nil {
		return nil, true, fmt.Errorf("topology %q: %w", source, err)
	}
	return g, true, nil
}

// paper is the network of Fig. 2 in the Magnalium paper.
func paper() *Graph {
	const names = "abcdefghjk"
	g := new(Graph)
	for _, name := range names {
		g.Routers = append(g.Routers, Router{Name: ident.Router(name)})
	}
	for pair := range strings.FieldsSeq("ab ac bd cd df dg fg gh hk ef ej") {
		g.join(strings.IndexByte(names, pair[0]), strings.IndexByte(names, pair[1]))
	}
	return g
}

func chain(size string, closed bool) (*Graph, error) {
	least := 2
	if closed {
		least = 3
	}
	n, err := strconv.Atoi(size)
	if err != nil || n < least || n > MaxRouters {
		return nil, fmt.Errorf("the size must be a whole number from %d to %d", least, MaxRouters)
	}
	g := new(Graph)
	for i := range n {
		g.Routers = append(g.Routers, Router{Name: ident.Router(fmt.Sprintf("r%d", i+1))})
		if i > 0 {
			g.join(i-1, i)
		}
	}
	if closed {
		g.join(n-1, 0)
	}
	return g, nil
}

func grid(size string) (*Graph, error) {
	r, c, _ := strings.Cut(size, "x")
	rows, rowsErr := strconv.Atoi(r)
	columns, columnsErr := strconv.Atoi(c)
	if rowsErr != nil || columnsErr != nil || rows < 1 || columns < 1 || rows > MaxRouters/columns || rows*columns < 2 {
		return nil, fmt.Errorf("the size must be rows and columns, such as 3x4, that make 2 to %d routers", MaxRouters)
	}
	g := new(Graph)
	for i := range rows * columns {
		row, column := i/columns, i%columns
		g.Routers = append(g.Routers, Router{Name: ident.Router(fmt.Sprintf("r%dc%d", row+1, column+1))})
		if column > 0 {
			g.join(i-1, i)
		}
		if row > 0 {
			g.join(i-columns, i)
		}
	}
	return g, nil
}

func (g *Graph) join(a, b int) {
	g.Links = append(g.Links, Link{A: a, B: b, AB: 1, BA: 1})
}
