package soak

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/internal/ident"
)

// slack is what a process may gain. Go lets a small heap reach 4 MB before it collects
// any of it, and a connection may be closing while it is counted.
var slack = Size{Memory: 6 << 20, Goroutines: 3, Descriptors: 2}

// A Size is what a process holds.
type Size struct {
	// Memory is the resident bytes that no file backs.
	Memory int `json:"memory_bytes"`
	// Goroutines is 0 for a process that does not tell.
	Goroutines  int `json:"goroutines,omitempty"`
	Descriptors int `json:"descriptors"`
}

// A Spared process is one that is not killed after the warm-up.
type Spared struct {
	Router  ident.Router `json:"router"`
	Command string       `json:"command"`
	// First is from the rest after the warm-up, and Last from the latest.
	First Size `json:"first"`
	Last  Size `json:"last"`
}

func (p Spared) grown() error {
	var grown []string
	compare := func(what string, first, last, slack int) {
		if last > first+slack {
			grown = append(grown, fmt.Sprintf("from %d to %d %s", first, last, what))
		}
	}
	compare("bytes", p.First.Memory, p.Last.Memory, max(slack.Memory, p.First.Memory/4))
	compare("goroutines", p.First.Goroutines, p.Last.Goroutines, slack.Goroutines)
	compare("descriptors", p.First.Descriptors, p.Last.Descriptors, slack.Descriptors)
	if grown != nil {
		return fmt.Errorf("%v has grown %s", role{p.Router, p.Command}, strings.Join(grown, ", and "))
	}
	return nil
}

// checkGrowth measures the spared processes of a network at rest. After the first call,
// it waits until each is back within the slack of what it was then.
func (s *Soak) checkGrowth(ctx context.Context) error {
	spared := &s.journal.report.Spared
	if *spared == nil {
		for _, router := range s.plan.Routers {
			if slices.Contains(s.mortal, router.Name) {
				continue
			}
			for _, r := range s.processes.roles(router.Name) {
				size, err := s.measure(ctx, r)
				if err != nil {
					return err
				}
				*spared = append(*spared, Spared{r.router, r.command, size, size})
			}
		}
		return nil
	}
	for i := range *spared {
		p := &(*spared)[i]
		err := s.await(ctx, func(ctx context.Context) error {
			size, err := s.measure(ctx, role{p.Router, p.Command})
			if err != nil {
				return err
			}
			p.Last = size
			return p.grown()
		})
		if err != nil {
			return failf(Growth, "a process does not return to its size: %v", err)
		}
	}
	return nil
}

func (s *Soak) measure(ctx context.Context, r role) (size Size, err error) {
	dir := fmt.Sprint("/proc/", s.processes.running[r].PID)
	status, err := os.ReadFile(dir + "/status")
	if err != nil {
		return size, err
	}
	kibibytes, err := lab.Figure(status, "RssAnon:")
	if err != nil {
		return size, err
	}
	descriptors, err := os.ReadDir(dir + "/fd")
	size = Size{Memory: int(kibibytes) << 10, Descriptors: len(descriptors)}
	if err == nil && (r.command == agent || r.command == controller) {
		size.Goroutines, err = s.goroutines(ctx, r)
	}
	return size, err
}

// goroutines asks an agent or the controller.
func (s *Soak) goroutines(ctx context.Context, r role) (int, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	var text []byte
	var err error
	if r.command == controller {
		text, err = s.lab.AskController(ctx, "/metrics")
	} else {
		text, err = s.lab.Get(ctx, string(r.router), "/metrics")
	}
	if err != nil {
		return 0, err
	}
	n, err := lab.Figure(text, "go_goroutines")
	return int(n), err
}
