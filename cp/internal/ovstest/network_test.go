package ovstest

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/sdn"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/rtnl/rtnltest"
)

const (
	// envRole holds the role of a copy of the test program, as JSON.
	envRole = "MAGNALIUM_TEST_ROLE"
	// patience is long, because the machine may be busy.
	patience = 90 * time.Second
)

var (
	must              = rtnltest.Must
	controllerAddress = netip.MustParseAddrPort("10.255.0.1:6653")
	// loops is a square with one diagonal. The controller is on r0, and r2 is two hops away.
	loops = [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 0}, {1, 3}}
)

type role struct {
	Switch     *sdn.SwitchOptions
	Controller *sdn.ControllerOptions
}

func TestMain(m *testing.M) {
	var r role
	if json.Unmarshal([]byte(os.Getenv(envRole)), &r) != nil {
		m.Run()
		return
	}
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	if r.Switch != nil {
		panic(sdn.RunSwitch(context.Background(), *r.Switch, hangUps, slog.Default()))
	}
	panic(sdn.RunController(context.Background(), *r.Controller, nil, hangUps, slog.Default()))
}

// A network is four routers joined by loops. Each one's port to router N is ethN.
type network struct {
	t          testing.TB
	dir        string
	routers    []*router
	controller *exec.Cmd
}

type router struct {
	t     testing.TB
	id    int
	name  ident.Router
	ns    netns.NsHandle
	ports []string
	// process is our switch, which attaches so many prefixes.
	process  *exec.Cmd
	prefixes int
}

func (r *router) enter(do func() error) error {
	return nettest.OnSpareThread(func() error {
		if err := netns.Set(r.ns); err != nil {
			return err
		}
		return do()
	})
}

func (r *router) run(line string) string {
	r.t.Helper()
	words := strings.Fields(line)
	cmd := exec.Command(nettest.Program(r.t, words[0]), words[1:]...)
	var out []byte
	if err := r.enter(func() (err error) { out, err = cmd.CombinedOutput(); return err }); err != nil {
		r.t.Fatalf("%s: %s: %v\n%s", r.name, line, err, out)
	}
	return string(out)
}

func newNetwork(t testing.TB) *network {
	// A test's own name would make the paths of sockets too long.
	dir, err := os.MkdirTemp("", "sdn") //nolint:usetesting
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	n := &network{t: t, dir: dir}
	for id := range 4 {
		r := &router{t: t, id: id, name: ident.Router(fmt.Sprint("r", id))}
		if err := nettest.OnSpareThread(func() (err error) { r.ns, err = netns.New(); return err }); err != nil {
			nettest.Skipf(t, "needs network namespaces: %v", err)
		}
		t.Cleanup(func() { r.ns.Close() })
		r.run("ip link set lo up")
		n.routers = append(n.routers, r)
	}
	for _, l := range loops {
		a, b := n.routers[l[0]], n.routers[l[1]]
		must(t, a.enter(func() error {
			return netlink.LinkAdd(&netlink.Veth{
				LinkAttrs: netlink.LinkAttrs{Name: fmt.Sprint("eth", b.id), Index: 100 + 10*a.id + b.id, TxQLen: -1},
				PeerName:  fmt.Sprint("eth", a.id), PeerNamespace: netlink.NsFd(b.ns), PeerTxQLen: -1,
			})
		}))
		ends(a, b, func(r *router, port string) {
			r.ports = append(r.ports, port)
			r.run("ip link set up dev " + port)
		})
	}
	return n
}

func ends(a, b *router, do func(r *router, port string)) {
	do(a, fmt.Sprint("eth", b.id))
	do(b, fmt.Sprint("eth", a.id))
}

// cut makes a link drop everything, and keep its carrier.
func cut(a, b *router) {
	ends(a, b, func(r *router, port string) {
		r.run("tc qdisc replace dev " + port + " root tbf rate 8kbit burst 10 limit 1")
	})
}

func mend(a, b *router) {
	ends(a, b, func(r *router, port string) { r.run("tc qdisc delete dev " + port + " root") })
}

// write replaces one of the network's files, and returns its path.
func (n *network) write(name, text string) string {
	file := filepath.Join(n.dir, name)
	must(n.t, os.WriteFile(file+".new", []byte(text), 0o600))
	must(n.t, os.Rename(file+".new", file))
	return file
}

// catalogue writes one with the links and any further lines.
func (n *network) catalogue(lines string) string {
	for _, l := range loops {
		lines += fmt.Sprintf("link r%d eth%d r%[2]d eth%[1]d\n", l[0], l[1])
	}
	return n.write("catalogue", lines)
}

func (n *network) spawn(r *router, as role) *exec.Cmd {
	text, err := json.Marshal(as)
	must(n.t, err)
	var log strings.Builder
	cmd := exec.Command("/proc/self/exe")
	cmd.Env, cmd.Stderr = append(os.Environ(), envRole+"="+string(text)), &log
	must(n.t, r.enter(cmd.Start))
	n.t.Cleanup(func() {
		if kill(cmd); n.t.Failed() {
			n.t.Logf("on %s:\n%s", r.name, &log)
		}
	})
	return cmd
}

func kill(cmd *exec.Cmd) {
	_, _ = cmd.Process.Kill(), cmd.Wait() // It may have been killed before.
}

func (n *network) startController(o sdn.ControllerOptions) {
	o.Listen = controllerAddress
	n.controller = n.spawn(n.routers[0], role{Controller: &o})
}

// get reads one of the controller's views.
func get[V any](n *network, path string) (view V, err error) {
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(_ context.Context, network, address string) (c net.Conn, err error) {
		err = n.routers[0].enter(func() (err error) { c, err = net.Dial(network, address); return err })
		return c, err
	}}}
	response, err := client.Get("http://127.0.0.1:7182" + path)
	if err != nil {
		return view, err
	}
	defer response.Body.Close()
	return view, json.NewDecoder(response.Body).Decode(&view)
}

// operating waits until every switch is, and check, unless it is nil, passes their paths.
func (n *network) operating(check func([]channel.Path) error) (paths []channel.Path) {
	n.t.Helper()
	nettest.Eventually(n.t, patience, func() (err error) {
		if paths, err = get[[]channel.Path](n, "/paths"); err != nil {
			return err
		}
		if len(paths) != len(n.routers) || slices.ContainsFunc(paths, func(p channel.Path) bool { return p.State != channel.Operating }) {
			return fmt.Errorf("the switches are %+v", paths)
		}
		if check != nil {
			return check(paths)
		}
		return nil
	})
	return paths
}

// firstHop returns the root's neighbour that relays for r2.
func (n *network) firstHop() *router {
	name := n.operating(nil)[2].Path[1]
	return n.routers[slices.IndexFunc(n.routers, func(r *router) bool { return r.name == name })]
}

// avoiding is a check that no path goes straight from the root to a router.
func avoiding(r *router) func([]channel.Path) error {
	return func(paths []channel.Path) error {
		for _, p := range paths {
			if len(p.Path) > 1 && p.Path[1] == r.name {
				return fmt.Errorf("the path of %s is %v", p.Name, p.Path)
			}
		}
		return nil
	}
}

// calm fails the test if the links have carried more frames than any timers explain.
func (n *network) calm(since time.Time) {
	var frames uint64
	for _, r := range n.routers {
		must(n.t, r.enter(func() error {
			links, err := netlink.LinkList()
			for _, l := range links {
				if l.Type() == "veth" {
					frames += l.Attrs().Statistics.TxPackets
				}
			}
			return err
		}))
	}
	if took := time.Since(since); float64(frames) > 2000+500*took.Seconds() {
		n.t.Errorf("a storm: %d frames in %v", frames, took)
	}
}
