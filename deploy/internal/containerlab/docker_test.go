package containerlab

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/labtest"
	"github.com/magnalium/magnalium/deploy/internal/probe"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
)

const patience = 2 * time.Minute

// planes are the default ones.
var planes = []string{"sdn", "olsr"}

func TestInDocker(t *testing.T) {
	if _, err := try(nettest.Program(t, "docker"), "info"); err != nil || os.Geteuid() != 0 {
		nettest.Skipf(t, "needs root and a Docker engine: %v", err)
	}
	name := "test" + strings.ToLower(rand.Text()[:8])
	image := "magnalium:" + name
	run(t, "../../image.sh", image)
	t.Cleanup(func() { run(t, "docker", "rmi", image) })

	t.Run("containerlab", func(t *testing.T) {
		t.Parallel()
		testARing(t, deployRing(t, name, image))
	})
	t.Run("least privilege", func(t *testing.T) {
		t.Parallel()
		testLeastPrivilege(t, name, image)
	})
}

// A network is a deployed lab. containerlab names each namespace after its container.
type network struct {
	*lab.Lab
	t *testing.T
}

func deployRing(t *testing.T, name, image string) network {
	dir := t.TempDir()
	f := write(t, dir, "ring:5", "--name", name, "--image", image, "--hello", "300ms")
	destroy := clab(t, "destroy", "--cleanup", "--topo", f.Topology)
	t.Cleanup(func() {
		for _, r := range f.Routers {
			if t.Failed() {
				log, _ := try("sh", "-c", `docker logs --tail 30 "$0" 2>&1`, r.Netns)
				t.Logf("the log of %s ends:\n%s", r.Name, log)
			}
		}
		_, err := try(destroy...)
		for id := range strings.FieldsSeq(run(t, "docker", "ps", "--all", "--quiet", "--filter", "label=containerlab="+name)) {
			_, forced := try("docker", "rm", "--force", id)
			err = errors.Join(err, fmt.Errorf("containerlab left %s behind", id), forced)
		}
		labtest.Must(t, err)
	})
	run(t, clab(t, "deploy", "--topo", f.Topology)...)
	return network{&lab.Lab{Plan: f.Plan}, t}
}

func testARing(t *testing.T, n network) {
	for _, r := range n.Routers {
		awaitHealth(t, r.Netns)
	}
	// Docker's check needs only an answer. This covers the sysctls and the planes too.
	for _, r := range n.Routers {
		nettest.Eventually(t, patience, func() error {
			var health struct{ Problems []string }
			if err := n.get(string(r.Name), "/healthz", &health); err != nil || len(health.Problems) > 0 {
				return errors.Join(err, fmt.Errorf("%s has the problems %q", r.Name, health.Problems))
			}
			return nil
		})
	}
	for _, plane := range planes {
		n.awaitClass(plane, "r1", "r2", "r3")
	}
	n.awaitTrace("r1", "r2", "r3")
	n.underTraffic("no fault", func() {})

	// r2's eth2 leads to r3.
	n.underTraffic("a cut link", func() {
		n.setLink("r2", "eth2", (*netlink.Handle).LinkSetDown)
		n.awaitTrace("r1", "r5", "r4", "r3")
	})
	n.setLink("r2", "eth2", (*netlink.Handle).LinkSetUp)
	n.awaitTrace("r1", "r2", "r3")

	n.underTraffic("a stopped container", func() {
		stop(t, n.Routers[1].Netns)
		n.awaitTrace("r1", "r5", "r4", "r3")
	})
	for _, plane := range planes {
		n.awaitClass(plane, "r1", "r5", "r4", "r3")
	}
}

// testLeastPrivilege gives a router no other capability, and nothing to write in.
func testLeastPrivilege(t *testing.T, name, image string) {
	dir := t.TempDir()
	f := write(t, dir, "line:2")
	t.Cleanup(func() { run(t, "docker", "rm", "--force", name) })
	run(t, "docker", "run", "--detach", "--name", name, "--network", "none", "--read-only", "--security-opt", "no-new-privileges",
		"--cap-drop", "ALL", "--cap-add", "NET_ADMIN", "--cap-add", "NET_RAW", "--device", "/dev/net/tun",
		"--volume", filepath.Dir(f.Routers[0].Config)+":/etc/magnalium:ro", "--volume", filepath.Dir(f.Key)+":/secrets:ro", image)
	awaitHealth(t, name)
	var doc struct {
		Planes []struct{ Process struct{ PID, Restarts int } }
	}
	out := run(t, "docker", "exec", name, "magnalium", "show", "planes", "--json")
	labtest.Must(t, json.Unmarshal([]byte(out), &doc))
	for i := range planes {
		if p := doc.Planes[i].Process; p.PID == 0 || p.Restarts > 0 {
			t.Errorf("%s does not run: %s", planes[i], out)
		}
	}
	stop(t, name)
}

func awaitHealth(t *testing.T, container string) {
	t.Helper()
	nettest.Eventually(t, patience, func() error {
		health, err := try("docker", "inspect", "--format", "{{json .State.Health}}", container)
		if err == nil && !strings.Contains(health, `"Status":"healthy"`) {
			time.Sleep(time.Second) // Each question costs a process.
			return fmt.Errorf("%s is not healthy: %s", container, health)
		}
		return err
	})
}

// stop fails if Docker has to kill the agent. Its time is what the agent gives a plane
// before killing that, so the planes too must end when they are asked.
func stop(t *testing.T, container string) {
	t.Helper()
	run(t, "docker", "stop", "-t", "3", container)
	if status := run(t, "docker", "inspect", "--format", "{{.State.ExitCode}}", container); status != "0\n" {
		t.Errorf("%s ended with the status %s", container, status)
	}
}

func (n network) get(router, path string, doc any) error {
	raw, err := n.Get(n.t.Context(), router, path)
	if err != nil {
		return err
	}
	return json.Unmarshal(raw, doc)
}

// awaitTrace waits until r1's packets for r3 take a path.
func (n network) awaitTrace(path ...ident.Router) {
	n.t.Helper()
	nettest.Eventually(n.t, patience, func() error {
		var trace struct {
			Outcome string
			Path    []ident.Router
		}
		if err := n.get("r1", "/trace?dst=10.0.0.3", &trace); err != nil || trace.Outcome != "delivered" || !slices.Equal(trace.Path, path) {
			return errors.Join(err, fmt.Errorf("the trace is %v, want %v", trace, path))
		}
		return nil
	})
}

// awaitClass waits until r1's LEC table has a plane take r3's packets along a path.
func (n network) awaitClass(plane string, path ...ident.Router) {
	n.t.Helper()
	type class struct {
		Plane, Verdict string
		Path           []ident.Router
	}
	nettest.Eventually(n.t, patience, func() error {
		var lec struct{ Classes []class }
		err := n.get("r1", "/lec?dst=10.0.0.3/32", &lec)
		if !slices.ContainsFunc(lec.Classes, func(c class) bool { return c.Plane == plane && c.Verdict == "ok" && slices.Equal(c.Path, path) }) {
			return errors.Join(err, fmt.Errorf("the classes are %v, want %v in %s", lec.Classes, path, plane))
		}
		return nil
	})
}

func (n network) setLink(router, name string, set func(*netlink.Handle, netlink.Link) error) {
	n.t.Helper()
	labtest.Must(n.t, n.Netlink(router, func(h *netlink.Handle) error {
		link, err := h.LinkByName(name)
		if err != nil {
			return err
		}
		return set(h, link)
	}))
}

// underTraffic checks that packets of both families flow from r1 to r3 before a
// fault, and again after it.
func (n network) underTraffic(what string, fault func()) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), patience)
	defer cancel()
	var streams []*probe.Probe
	for _, family := range []lab.Family{lab.IPv4, lab.IPv6} {
		p, err := probe.Start(ctx, n.Lab, "r1", "r3", probe.Options{Family: family, Rate: 200, Unbound: true})
		labtest.Must(n.t, err)
		defer p.Stop() //nolint:errcheck // It matters only after a failure.
		streams = append(streams, p)
	}
	fault()
	for family, p := range streams {
		labtest.Must(n.t, p.Flowing(ctx, 50))
		result, err := p.Stop()
		labtest.Must(n.t, err)
		n.t.Logf("%s, %v: %v", what, lab.Family(family), result)
	}
}
