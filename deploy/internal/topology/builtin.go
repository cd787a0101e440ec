package topology

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/magnalium/magnalium/internal/ident"
)

const builtins = "paper, line:N, ring:N, grid:RxC, fat-tree:K, random:N[:SEED[:LINKS]]"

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
	case found && (kind == "fat-tree" || kind == "fattree"):
		g, err = fatTree(size)
	case found && kind == "random":
		g, err = random(size)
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
		g.add("%c", name)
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
		g.add("r%d", i+1)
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
		g.add("r%dc%d", row+1, column+1)
		if column > 0 {
			g.join(i-1, i)
		}
		if row > 0 {
			g.join(i-columns, i)
		}
	}
	return g, nil
}

// fatTree is the switches of a k-ary fat tree: k pods, each with k/2 aggregation and
// k/2 edge routers, under (k/2)² core routers.
func fatTree(size string) (*Graph, error) {
	const most = 26 // The next has more than MaxLinks.
	k, err := strconv.Atoi(size)
	if err != nil || k < 2 || k > most || k%2 != 0 {
		return nil, fmt.Errorf("the size must be an even number of pods from 2 to %d", most)
	}
	g, half := new(Graph), k/2
	for i := range half * half {
		g.add("core%d", i+1)
	}
	for pod := range k {
		first := len(g.Routers)
		for i := range half {
			g.add("p%da%d", pod+1, i+1)
			for j := range half {
				g.join(i*half+j, first+i)
			}
		}
		for i := range half {
			g.add("p%de%d", pod+1, i+1)
			for j := range half {
				g.join(first+j, first+half+i)
			}
		}
	}
	return g, nil
}

// random is a random tree, so that the network is in one part, and then further
// links between pairs that have none. One seed always gives one network.
func random(size string) (*Graph, error) {
	routers, rest, hasSeed := strings.Cut(size, ":")
	seedText, linksText, hasLinks := strings.Cut(rest, ":")
	n, err := strconv.Atoi(routers)
	if err != nil || n < 2 || n > MaxRouters {
		return nil, fmt.Errorf("the size must be a whole number from 2 to %d", MaxRouters)
	}
	seed, most := uint64(1), min(n*(n-1)/2, MaxLinks)
	if hasSeed {
		if seed, err = strconv.ParseUint(seedText, 10, 64); err != nil {
			return nil, errors.New("the seed must be a whole number")
		}
	}
	links := min(3*n/2, most)
	if hasLinks {
		if links, err = strconv.Atoi(linksText); err != nil || links < n-1 || links > most {
			return nil, fmt.Errorf("the links must be a whole number from %d to %d", n-1, most)
		}
	}
	g, draw, joined := new(Graph), rand.New(rand.NewPCG(seed, 0)), map[[2]int]bool{}
	join := func(a, b int) {
		if pair := [2]int{a, b}; a < b && !joined[pair] {
			joined[pair] = true
			g.join(a, b)
		}
	}
	for i := range n {
		if g.add("r%d", i+1); i > 0 {
			join(draw.IntN(i), i)
		}
	}
	for len(g.Links) < links {
		join(draw.IntN(n), draw.IntN(n))
	}
	return g, nil
}

func (g *Graph) add(nameFormat string, args ...any) {
	g.Routers = append(g.Routers, Router{Name: ident.Router(fmt.Sprintf(nameFormat, args...))})
}

func (g *Graph) join(a, b int) {
	g.Links = append(g.Links, Link{A: a, B: b, AB: 1, BA: 1})
}
