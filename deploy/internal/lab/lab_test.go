package lab_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/namespace"
	"github.com/magnalium/magnalium/internal/nettest"
)

const patience = time.Minute

var must = labtest.Must

func TestMain(m *testing.M) { os.Exit(labtest.Main(m)) }

func awaitPath(t *testing.T, l *lab.Lab, f lab.Family, want string) {
	t.Helper()
	routers := strings.Fields(want)
	nettest.Eventually(t, patience, func() error {
		path, err := l.Path(routers[0], routers[len(routers)-1], f)
		if err == nil && path.String() != want {
			err = fmt.Errorf("the %s path is %s, want %s", f, path, want)
		}
		return err
	})
}

func TestFailedStartLeavesNothing(t *testing.T) {
	t.Parallel()
	nettest.Isolate(t, func(t *testing.T) {
		for _, c := range []struct {
			script  string
			timeout time.Duration // It covers the building too.
			want    []string
		}{
			{"echo no such luck; exit 3", patience, []string{"ended (exit status 3)", "no such luck"}},
			{"echo thinking; exec sleep 600", 15 * time.Second, []string{"not up after", "the log of r1 ends", "thinking"}},
		} {
			_, err := lab.Up(t.Context(), labtest.Plan(t, "line:3", lab.Settings{}), lab.Options{
				Binary: labtest.File(t, "agent", "#!/bin/sh\n"+c.script), Timeout: c.timeout,
			})
			for _, part := range c.want {
				if err == nil || !strings.Contains(err.Error(), part) {
					t.Errorf("got %v, want %s", err, part)
				}
			}
			labtest.AssertNothingLeft(t)
		}
	})
}

func TestOthersNamespacesAreLeftAlone(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		must(t, namespace.Create("lab-r2", "somebody else"))
		_, err := lab.Up(t.Context(), labtest.Plan(t, "line:3", lab.Settings{}), lab.Options{Binary: labtest.Binary(t)})
		if err == nil || !strings.Contains(err.Error(), "lab-r2 exists already") {
			t.Errorf("got %v", err)
		}
		if !namespace.Exists("lab-r2") {
			t.Fatal("the other namespace was removed")
		}
		must(t, namespace.Remove("lab-r2", "somebody else"))
		labtest.AssertNothingLeft(t)
	})
}

func TestDownFindsNamespacesThatLostTheirNames(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		l := labtest.Up(t, "line:2", lab.Settings{})
		must(t, unix.Unmount("/run/netns/lab-r1", unix.MNT_DETACH))
		must(t, l.Down())
		labtest.AssertNothingLeft(t)
	})
}

func TestRoutesAndAgents(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		l := labtest.Up(t, "ring:3", lab.Settings{Planes: []string{"static"}, NoRepair: true, Grace: new(100 * time.Millisecond)})
		for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
			dst := l.Routers[2].Prefix(f)
			awaitPath(t, l, f, "r1 r3")
			must(t, l.PutRoute("r1", "static", dst, "r2"))
			awaitPath(t, l, f, "r1 r2 r3")
			must(t, l.PutBlackHole("r2", "static", dst))
			nettest.Eventually(t, patience, func() error {
				if _, err := l.Path("r1", "r3", f); !errors.Is(err, lab.ErrDropped) || l.Reachable() == nil {
					return errors.Join(errors.New("the packet is not dropped"), err)
				}
				return nil
			})
			must(t, l.DeleteRoute("r2", "static", dst))
			must(t, l.PutRoute("r2", "static", dst, "r1"))
			if l.Converged(t.Context(), "static") == nil {
				t.Errorf("a loop in %s counts as converged", f)
			}
			must(t, l.PutRoute("r2", "static", dst, "r3"))
			nettest.Eventually(t, patience, l.Reachable)
		}

		before := l.Status().Routers[0].PID
		must(t, l.KillAgent("r1"))
		if _, err := l.Get(t.Context(), "r1", "/healthz"); err == nil || l.Status().Routers[0].PID != 0 {
			t.Error("the agent outlived its kill")
		}
		must(t, l.Configure("r1", func(c *lab.Config) {
			c.Prefixes = append(c.Prefixes, netip.MustParsePrefix("10.9.0.0/24"))
			c.Planes = append(c.Planes, lab.PlaneConfig{Name: "added", Table: 150})
		}))
		must(t, l.StartAgent(t.Context(), "r1"))
		must(t, l.RestartAgent(t.Context(), "r1"))
		if after := l.Status().Routers[0].PID; after == 0 || after == before {
			t.Errorf("the PID was %d and is %d", before, after)
		}
		nettest.Eventually(t, patience, func() error {
			planes, err := l.Get(t.Context(), "r1", "/planes")
			if err == nil && !strings.Contains(string(planes), "added") {
				err = fmt.Errorf("the new plane is not in %s", planes)
			}
			return err
		})
	})
}

func TestACrowdedLabIsUpWithItsFinalConfiguration(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		l := labtest.Up(t, "grid:3x7", lab.Settings{Planes: []string{"static"}, Hello: time.Second})
		// One reload adds the plane, and one sets the hello. The last to be told is asked first.
		for _, r := range slices.Backward(l.Routers) {
			metrics, err := l.Get(t.Context(), string(r.Name), "/metrics")
			must(t, err)
			if n, err := lab.Figure(metrics, `magnalium_reloads_total{result="ok"}`); n != 2 {
				t.Errorf("%s has taken %v reloads (%v), want 2", r.Name, n, err)
			}
		}

		last := l.Routers[len(l.Routers)-1]
		must(t, l.Configure(string(last.Name), func(c *lab.Config) { c.Name = "another" }))
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		if err := l.Reload(ctx, l.Routers[0], last); !errors.Is(err, lab.ErrRefused) {
			t.Errorf("a change of name gave %v", err)
		}
	})
}

func TestSilentCutLosesRawFrames(t *testing.T) {
	nettest.Isolate(t, func(t *testing.T) {
		l := labtest.Up(t, "line:2", lab.Settings{})
		span := lab.Span{A: "r1", B: "r2"}
		for _, way := range [][2]string{{"r1", "r2"}, {"r2", "r1"}} {
			sender := labtest.Listen(t, l, way[0], packet.Raw, unix.ETH_P_ALL)
			receiver := labtest.Listen(t, l, way[1], packet.Raw, unix.ETH_P_ALL)
			send := func(text string) {
				frame := append([]byte("\xff\xff\xff\xff\xff\xff\x02\x00\x00\x00\x00\x01\x88\xb6"), text...)
				_, err := sender.WriteTo(frame, &packet.Addr{HardwareAddr: frame[:6]})
				must(t, err)
			}
			_, err := l.CutSilently(span)
			must(t, err)
			send("while cut")
			must(t, l.Netlink(way[0], func(h *netlink.Handle) error {
				link, err := h.LinkByName("eth1")
				if err == nil && link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
					err = errors.New("carrier was lost")
				}
				return err
			}))
			_, err = l.Mend(span)
			must(t, err)
			send("once mended")

			must(t, receiver.SetReadDeadline(time.Now().Add(patience)))
			for frame := ""; !strings.Contains(frame, "once mended"); {
				buffer := make([]byte, 2000)
				n, _, err := receiver.ReadFrom(buffer)
				must(t, err)
				if frame = string(buffer[:n]); strings.Contains(frame, "while cut") {
					t.Fatalf("a frame from %s crossed the cut", way[0])
				}
			}
		}
	})
}

func TestDaemons(t *testing.T) {
	for _, name := range []string{"bird", "babeld"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nettest.Program(t, name)
			nettest.Isolate(t, func(t *testing.T) {
				// The direct link is dear from a to c, and cheap on the way back.
				file := labtest.File(t, "net", "a b 1.5\nb c 1\na c 3\nc a 0.5\nalone alone\n")
				l := labtest.Up(t, file, lab.Settings{Planes: []string{name}})
				for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
					awaitPath(t, l, f, "a b c")
					awaitPath(t, l, f, "c a")
				}

				// Only a daemon that has started again can put this route back.
				killed := labtest.Daemon(t, l, "b", name)
				must(t, killed.Signal(syscall.SIGSTOP))
				must(t, l.DeleteRoute("b", name, l.Routers[2].Prefix(lab.IPv4)))
				must(t, killed.Signal(syscall.SIGKILL))
				nettest.Eventually(t, patience, func() error { return l.Converged(t.Context(), name) })
			})
		})
	}
}

func TestAwaitGivesCauseAndLastError(t *testing.T) {
	cause, last := errors.New("cause"), errors.New("last")
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(cause)
	if err := lab.Await(ctx, func() error { return last }); !errors.Is(err, cause) || !errors.Is(err, last) {
		t.Errorf("got %v", err)
	}
}

func TestFigure(t *testing.T) {
	text := []byte("# HELP n 1\nn_total 2\nn{a=\"b\"} 3\nn 4e+06\nRssAnon:\t 5 kB\nword x\n")
	for name, want := range map[string]float64{"n": 4e6, `n{a="b"}`: 3, "RssAnon:": 5, "word": 0, "absent": 0} {
		if got, err := lab.Figure(text, name); got != want || (err != nil) != (want == 0) {
			t.Errorf("%s gave %v, %v", name, got, err)
		}
	}
}
