package lab

import (
	"fmt"
	"math"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/magnalium/magnalium/deploy/internal/topology"
	"github.com/magnalium/magnalium/internal/ident"
)

const firstTable = 101

// A Plane is a control plane that fills the same kernel table on every router.
// The plane sdn has no table.
type Plane struct {
	Name  ident.Plane `json:"name"`
	Table int         `json:"table,omitempty"`
}

// A filler is what fills a plane's table: the lab itself, or a daemon.
type filler struct {
	// paths gives the routes of a static plane.
	paths func(g *topology.Graph, dst int) topology.Tree

	// A daemon that the agent bundles has neither a program nor a setUp.
	program, debianPackage string
	// setUp writes the daemon's files for a router and returns its arguments.
	setUp func(l *Lab, r Router, table int) ([]string, error)
}

var (
	bird     = &filler{program: "bird", debianPackage: "bird2", setUp: (*Lab).setUpBIRD}
	babeld   = &filler{program: "babeld", debianPackage: "babeld", setUp: (*Lab).setUpBabeld}
	olsr     = &filler{}
	openFlow = &filler{}

	fillers = map[ident.Plane]*filler{
		"static": {paths: (*topology.Graph).Shortest},
		"backup": {paths: (*topology.Graph).Alternative},
		"olsr":   olsr,
		"sdn":    openFlow,
		"bird":   bird, "ospf": bird,
		"babeld": babeld, "babel": babeld,
	}
)

func (p Plane) filler() *filler { return fillers[p.Name] }

func (p Plane) isStatic() bool { return p.filler().paths != nil }

func (p Plane) isSDN() bool { return p.filler() == openFlow }

func planPlanes(s Settings) ([]Plane, error) {
	const choices = "choose from sdn, olsr, static, backup, bird (or ospf) and babeld (or babel)"
	words := s.Planes
	if len(words) == 0 && s.Medium != nil {
		words = []string{"olsr"}
	} else if len(words) == 0 {
		words = []string{"sdn", "olsr"}
	}
	var planes []Plane
	for i, word := range words {
		plane := Plane{Name: ident.Plane(word), Table: firstTable + i}
		switch {
		case plane.filler() == nil:
			return nil, fmt.Errorf("there is no plane %q: %s", word, choices)
		case slices.ContainsFunc(planes, func(p Plane) bool { return p.filler() == plane.filler() }):
			return nil, fmt.Errorf("the plane %s is given twice", word)
		case plane.isSDN():
			plane.Table = 0
		}
		planes = append(planes, plane)
	}
	return planes, nil
}

func (p *Plan) isSDN(plane string) bool {
	return slices.ContainsFunc(p.Planes, func(q Plane) bool { return q.isSDN() && string(q.Name) == plane })
}

// Table returns the kernel table of a plane.
func (p *Plan) Table(plane string) (int, error) {
	for _, candidate := range p.Planes {
		if string(candidate.Name) == plane && !candidate.isSDN() {
			return candidate.Table, nil
		}
	}
	return 0, fmt.Errorf("the lab %s has no plane %q with a table", p.Name, plane)
}

// findPrograms returns the path of each daemon that the planes need.
func (p *Plan) findPrograms() (map[ident.Plane]string, error) {
	paths := map[ident.Plane]string{}
	for _, plane := range p.Planes {
		f := plane.filler()
		if f.program == "" {
			continue
		}
		for _, dir := range []string{"", "/usr/local/sbin", "/usr/sbin", "/sbin"} {
			if path, err := exec.LookPath(filepath.Join(dir, f.program)); err == nil {
				paths[plane.Name] = path
				break
			}
		}
		if paths[plane.Name] == "" {
			return nil, fmt.Errorf("the plane %s needs the program %s: install the Debian package %s, or its equivalent", plane.Name, f.program, f.debianPackage)
		}
	}
	return paths, nil
}

// costs returns a function from weights to whole numbers from 1 to limit. It
// keeps their proportions exactly where a power of ten can.
func (p *Plan) costs(limit int) func(weight float64) int {
	var weights []float64
	for _, l := range p.Links {
		weights = append(weights, l.AWeight, l.BWeight)
	}
	largest, scale := float64(limit)/slices.Max(weights), 1.0
	fractional := func(w float64) bool { return math.Abs(w*scale-math.Round(w*scale)) > 1e-7 }
	for scale < largest && slices.ContainsFunc(weights, fractional) {
		scale *= 10
	}
	scale = min(scale, largest)
	return func(weight float64) int { return max(1, int(math.Round(weight*scale))) }
}
