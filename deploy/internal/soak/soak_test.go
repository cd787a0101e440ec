package soak

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/nettest"
)

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

var must = labtest.Must

func TestOneMinute(t *testing.T) {
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		var progress strings.Builder
		cmd := exec.CommandContext(t.Context(), labtest.Binary(t), "soak", "grid:2x3", "--duration=1m", "--seed=1", "--hello=200ms", "--json")
		cmd.Stderr = &progress
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("%v\n%s%s", err, &progress, out)
		}
		var r Report
		must(t, json.Unmarshal(out, &r))
		t.Log(r)
		if r.Rests != fewestActs || len(r.Faults) < 8 || len(r.Spared) == 0 {
			t.Errorf("too little was done: %d rests, %d kinds of fault, %d spared processes", r.Rests, len(r.Faults), len(r.Spared))
		}
		for _, c := range classes {
			if p := r.Packets[c.name]; p.Sent == 0 || (p.Arrived == 0) != (c == denied) {
				t.Errorf("of the class %s, %d packets were sent and %d arrived", c.name, p.Sent, p.Arrived)
			}
		}
		labtest.AssertNothingLeft(t)
	})
}

func plan(source string, seed uint64) (*Soak, error) {
	g, err := topology.Load(source)
	if err != nil {
		return nil, err
	}
	return New(Options{Graph: g, Seed: seed, Settings: lab.Settings{Hello: 500 * time.Millisecond}})
}

func TestTopologiesThatCannotBeSoaked(t *testing.T) {
	for source, want := range map[string]string{
		"line:5": "a loop of four", "ring:3": "a loop of four",
		labtest.File(t, "parts", "a b\nb c\nc d\nd a\ne f\n"): "in one part",
	} {
		if _, err := plan(source, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", source, err, want)
		}
	}
}

func TestTheShortestPathBreaksThePolicy(t *testing.T) {
	for _, source := range []string{"paper", "ring:4", "grid:3x3", "random:12"} {
		for seed := range uint64(30) {
			s, err := plan(source, seed)
			must(t, err)
			if p := s.policy; slices.Contains(p.shortest, p.waypoint) || !slices.Contains(p.shortest[1:len(p.shortest)-1], p.avoided) {
				t.Errorf("%s, seed %d: %+v", source, seed, p)
			}
			if len(s.mortal) == 0 || slices.Contains(s.mortal, s.plan.Controller.Router) {
				t.Errorf("%s, seed %d: the mortal routers are %v", source, seed, s.mortal)
			}
		}
	}
}

func TestTheSeedDecidesTheFaults(t *testing.T) {
	deal := func(seed uint64) (faults []string) {
		s, err := plan("paper", seed)
		must(t, err)
		s.lab = &lab.Lab{Plan: s.plan}
		d := dealer{Soak: s, random: rand.New(rand.NewPCG(seed, 1)), early: true}
		for range 100 {
			faults = append(faults, d.deal().String())
		}
		return faults
	}
	if !slices.Equal(deal(1), deal(1)) || slices.Equal(deal(1), deal(2)) {
		t.Errorf("seed 1 gives %q\nand then %q\nand seed 2 gives %q", deal(1), deal(1), deal(2))
	}
}

// TestOracles breaks one network in a way for each check to find.
func TestOracles(t *testing.T) {
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		ctx := t.Context()
		s, err := plan("ring:4", 1)
		must(t, err)
		s.options.Binary = labtest.Binary(t)
		must(t, s.up(ctx))
		defer func() { must(t, s.lab.Down()) }()
		l, source, sink := s.lab, string(s.policy.source.Name), s.policy.sink
		home := string(l.Controller.Router)

		// finds repeats a check, with little patience, until it fails as it should.
		finds := func(kind Kind, text string, check func(context.Context) error) {
			t.Helper()
			defer func(usual time.Duration) { s.patience = usual }(s.patience)
			s.patience = 300 * time.Millisecond
			nettest.Eventually(t, 2*time.Minute, func() error {
				var f *Failure
				if err := check(ctx); !errors.As(err, &f) || f.Kind != kind || !strings.Contains(f.What, text) {
					s.patience += 100 * time.Millisecond
					return fmt.Errorf("the check gives %w, want a failure of the kind %s with %q", err, kind, text)
				}
				return nil
			})
		}
		must(t, s.checkRoutes(ctx))
		must(t, s.checkGrowth(ctx))
		must(t, s.checkGrowth(ctx))
		must(t, s.processes.check())

		// The preferred plane is left with a black hole.
		must(t, l.PutBlackHole(source, preferred, sink.Prefix(lab.IPv6)))
		finds(Routes, "by the plane \"olsr\"", s.checkRoutes)
		must(t, l.DeleteRoute(source, preferred, sink.Prefix(lab.IPv6)))
		must(t, s.checkRoutes(ctx))

		// A kernel drops what its agent says is delivered.
		rule := netlink.NewRule()
		rule.Priority, rule.Type, rule.Dst = 1, unix.FR_ACT_BLACKHOLE, &net.IPNet{IP: sink.Address.AsSlice(), Mask: net.CIDRMask(32, 32)}
		must(t, l.Netlink(source, func(h *netlink.Handle) error { return h.RuleAdd(rule) }))
		finds(Routes, "does not arrive", s.checkRoutes)
		if err := s.delivers(ctx, source, string(sink.Name), lab.IPv4); !errors.Is(err, lab.ErrDropped) {
			t.Errorf("with a kernel that drops the packets: %v", err)
		}
		must(t, l.Netlink(source, func(h *netlink.Handle) error { return h.RuleDel(rule) }))

		// The agents lose the policy, and the preferred plane takes the shortest path.
		for _, r := range l.Routers {
			must(t, l.Configure(string(r.Name), func(c *lab.Config) { c.Policy = nil }))
			must(t, l.Reload(ctx, r))
		}
		for _, f := range families {
			for i, next := range s.policy.shortest[1:] {
				must(t, l.PutRoute(string(s.policy.shortest[i]), preferred, sink.Prefix(f), string(next)))
			}
			for c, text := range map[class]string{denied: "arrived", inspected: "arrived without passing", diverted: "were seen at"} {
				finds(Violation, text, func(ctx context.Context) error {
					ctx, cancel := context.WithTimeout(ctx, s.patience)
					defer cancel()
					return s.stream(ctx, c, f)
				})
			}
		}
		finds(Violation, "packets of the class", func(ctx context.Context) error {
			return s.underTraffic(ctx, func(ctx context.Context) error { return sleep(ctx, s.patience) })
		})

		// An agent holds on to connections, and then to routes.
		for range 10 {
			response, err := l.Client(home).Get("http://127.0.0.1:7181/events?follow=true")
			must(t, err)
			defer response.Body.Close()
		}
		finds(Growth, "goroutines", s.checkGrowth)
		finds(Growth, "descriptors", s.checkGrowth)
		table, err := l.Table(second)
		must(t, err)
		must(t, l.Netlink(home, func(h *netlink.Handle) (err error) {
			for i := 0; i < 30_000 && err == nil; i++ {
				dst := &net.IPNet{IP: net.IP{10, 64, byte(i >> 7), byte(i << 1)}, Mask: net.CIDRMask(32, 32)}
				err = h.RouteAdd(&netlink.Route{Table: table, Dst: dst, Type: unix.RTN_BLACKHOLE})
			}
			return err
		}))
		finds(Growth, "bytes", s.checkGrowth)

		// A kill by the soak is no crash, but any other is, and so is a dump of the goroutines.
		crashes := func(context.Context) error { return s.processes.check() }
		victim := role{s.mortal[0], "switch"}
		for _, r := range []role{victim, {victim.router, agent}} {
			must(t, s.patiently(ctx, func(ctx context.Context) error {
				return errors.Join(s.processes.kill(ctx, r), s.processes.revive(ctx, r), s.processes.check())
			}))
		}
		must(t, s.processes.running[victim].Signal(syscall.SIGKILL))
		finds(Crash, victim.String()+" has ended", crashes)
		must(t, s.processes.running[role{l.Controller.Router, "olsr"}].Signal(syscall.SIGQUIT))
		finds(Crash, "exit status 2", crashes)
	})
}

func TestAPanicInALogIsACrash(t *testing.T) {
	log := logReader{router: "a", path: labtest.File(t, "agent.log", "level=INFO msg=started\npanic: out of")}
	must(t, log.read())
	f, err := os.OpenFile(log.path, os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	defer f.Close()
	_, err = f.WriteString(" range\nmain.go:7\n")
	must(t, err)
	if err := log.read(); err == nil || !strings.Contains(err.Error(), "panic: out of range\n  main.go:7") {
		t.Errorf("the log gives %v", err)
	}
}
