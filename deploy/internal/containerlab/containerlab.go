// Package containerlab turns the plan of a lab into a folder that containerlab
// deploys, with a container for each router.
package containerlab

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/magnalium/magnalium/deploy/internal/lab"
	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

// DefaultImage is the one that deploy/image.sh builds.
const DefaultImage = "magnalium:latest"

var imageName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.:/@-]*$`)

// Options say where and how a plan is written.
type Options struct {
	Dir string
	// Image is DefaultImage by default.
	Image string
	// Prometheus joins the routers to containerlab's management network, has them serve
	// HTTP there, and writes their scrape targets.
	Prometheus bool
}

// A Folder is a lab that has been written. In its plan a router's namespace bears
// the name of its container, and the links have no addresses.
type Folder struct {
	*lab.Plan
	Image string `json:"image"`
	// The rest are paths of files.
	Topology   string `json:"topology"`
	Key        string `json:"key"`
	Prometheus string `json:"prometheus,omitempty"`
}

// Write writes the topology, each router's configuration and a fresh key. If one
// of those files exists, or on any other error, it leaves the folder as it was.
func Write(plan *lab.Plan, o Options) (*Folder, error) {
	if o.Image = cmp.Or(o.Image, DefaultImage); !imageName.MatchString(o.Image) {
		return nil, fmt.Errorf("%q is not the name of an image, such as %s", o.Image, DefaultImage)
	}
	if plan.Medium != nil {
		return nil, errors.New("containerlab's links are point to point: use `lab up` for a shared medium")
	}
	if plan.Fabric != nil {
		return nil, errors.New("the image holds no Open vSwitch: use `lab up` for a fabric")
	}
	l := newLayout(plan, o)
	files, err := l.files()
	if err != nil {
		return nil, err
	}
	if err := create(o.Dir, files); err != nil {
		return nil, err
	}
	f := &Folder{Plan: l.Plan, Image: o.Image, Topology: filepath.Join(o.Dir, l.topologyFile()), Key: filepath.Join(o.Dir, keyFile)}
	if o.Prometheus {
		f.Prometheus = filepath.Join(o.Dir, prometheusFile)
	}
	return f, nil
}

// A layout is a plan as containerlab will build it.
type layout struct {
	*lab.Plan
	Options
	// nodes holds containerlab's name for each router.
	nodes map[ident.Router]string
}

func newLayout(plan *lab.Plan, o Options) layout {
	l := layout{Plan: new(*plan), Options: o, nodes: nodeNames(plan.Routers)}
	l.Routers, l.Links = slices.Clone(l.Routers), slices.Clone(l.Links)
	for i := range l.Routers {
		r := &l.Routers[i]
		r.Netns, r.Config = "clab-"+l.Name+"-"+l.nodes[r.Name], filepath.Join(o.Dir, configFile(*r))
	}
	for i := range l.Links {
		l.Links[i].AAddress, l.Links[i].BAddress = netip.Addr{}, netip.Addr{}
	}
	return l
}

// nodeNames keeps every name but those that containerlab reserves or refuses.
func nodeNames(routers []lab.Router) map[ident.Router]string {
	nodes, taken := map[ident.Router]string{}, map[string]bool{}
	for _, r := range routers {
		taken[string(r.Name)] = true
	}
	for _, r := range routers {
		name := string(r.Name)
		if topology.IsContainerlabHost(name) || name[0] == '_' {
			stem := "r-" + name[:min(len(name), ident.MaxLen-len("r--1000"))]
			name = stem
			for n := 2; taken[name]; n++ {
				name = fmt.Sprintf("%s-%d", stem, n)
			}
		}
		nodes[r.Name], taken[name] = name, true
	}
	return nodes
}

// WriteText describes the folder for people, and says what to do next.
func (f *Folder) WriteText(w io.Writer) error {
	plan := *f.Plan
	plan.Routers = slices.Clone(plan.Routers)
	for i := range plan.Routers {
		plan.Routers[i].Config = "" // The table would take it for a running lab's.
	}
	if err := plan.WriteTable(w); err != nil {
		return err
	}
	topology := shellWord(f.Topology)
	_, err := fmt.Fprintf(w, `
Each router's container has the name of its namespace, and runs the image %s.
Deploy it:    sudo containerlab deploy -t %s
Look inside:  docker exec %s magnalium show planes
Remove it:    sudo containerlab destroy --cleanup -t %[2]s
`, f.Image, topology, f.Routers[0].Netns)
	if err == nil && f.Prometheus != "" {
		_, err = fmt.Fprintf(w, "Scrape it:    prometheus --config.file %s\n", shellWord(f.Prometheus))
	}
	return err
}

var plainWord = regexp.MustCompile(`^[\w./-]+$`)

func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
