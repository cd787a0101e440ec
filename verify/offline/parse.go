package offline

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/textfile"
)

const (
	maxFileSize = 256 << 20
	maxRouters  = 10_000
)

// A script is a file's network, and its updates in order.
type script struct {
	routers []ident.Router
	index   map[ident.Router]int
	links   [][]int // each router's neighbours
	updates []update
}

type update struct {
	router int
	prefix netip.Prefix
	// action is nil for a removal.
	action *fib.Action
}

var (
	deliver = &fib.Action{Kind: fib.Deliver}
	drop    = &fib.Action{Kind: fib.Drop}
)

// parse reads the links first, so they may stand anywhere in the file.
func parse(file, text string) (*script, error) {
	s := &script{index: map[ident.Router]int{}}
	for line, words := range textfile.Fields(text) {
		if words[0] != "link" {
			continue
		}
		if err := s.link(words[1:]); err != nil {
			return nil, &textfile.Error{File: file, Line: line, Err: err}
		}
	}
	forward := map[ident.Router]*fib.Action{}
	for _, r := range s.routers {
		forward[r] = &fib.Action{Kind: fib.Forward, NextHops: []fib.NextHop{{Neighbor: r}}}
	}
	for line, words := range textfile.Fields(text) {
		if words[0] == "link" {
			continue
		}
		if err := s.update(words, forward); err != nil {
			return nil, &textfile.Error{File: file, Line: line, Err: err}
		}
	}
	return s, nil
}

func (s *script) router(name string) (int, error) {
	if i, ok := s.index[ident.Router(name)]; ok {
		return i, nil
	}
	switch err := ident.Check(name); {
	case err != nil:
		return 0, err
	case name == "deliver" || name == "drop":
		return 0, fmt.Errorf("%s is an action, so it cannot name a router", name)
	case len(s.routers) == maxRouters:
		return 0, fmt.Errorf("there are more than %d routers", maxRouters)
	}
	s.index[ident.Router(name)] = len(s.routers)
	s.routers, s.links = append(s.routers, ident.Router(name)), append(s.links, nil)
	return len(s.routers) - 1, nil
}

func (s *script) link(ends []string) error {
	if len(ends) != 2 || ends[0] == ends[1] {
		return errors.New(`expected "link A B" with two different routers`)
	}
	a, errA := s.router(ends[0])
	b, errB := s.router(ends[1])
	if errA == nil && errB == nil && !slices.Contains(s.links[a], b) {
		s.links[a], s.links[b] = append(s.links[a], b), append(s.links[b], a)
	}
	return cmp.Or(errA, errB)
}

func (s *script) update(words []string, forward map[ident.Router]*fib.Action) error {
	switch {
	case words[0] == "+" && len(words) != 4:
		return errors.New(`expected "+ ROUTER PREFIX" and then a neighbour, deliver or drop`)
	case words[0] == "-" && len(words) != 3:
		return errors.New(`expected "- ROUTER PREFIX"`)
	case words[0] != "+" && words[0] != "-":
		return fmt.Errorf("a line starts with link, + or -, not %.40q", words[0])
	}
	if _, linked := s.index[ident.Router(words[1])]; !linked && len(forward) > 0 {
		return fmt.Errorf("no link names the router %.80q", words[1])
	}
	router, err := s.router(words[1])
	if err != nil {
		return err
	}
	prefix, err := headerspace.ParsePrefix(words[2])
	if err != nil {
		return err
	}
	if prefix != prefix.Masked() {
		return fmt.Errorf("%v has host bits set: write %v", prefix, prefix.Masked())
	}

	u := update{router: router, prefix: prefix}
	if words[0] == "+" {
		switch next := ident.Router(words[3]); {
		case next == "deliver":
			u.action = deliver
		case next == "drop":
			u.action = drop
		case forward[next] != nil && slices.Contains(s.links[router], s.index[next]):
			u.action = forward[next]
		default:
			return fmt.Errorf("%.80q is not a neighbour of %s, nor deliver or drop", next, words[1])
		}
	}
	s.updates = append(s.updates, u)
	return nil
}
