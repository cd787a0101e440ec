package config

import (
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/composer/kernel"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/resource"
)

const (
	maxArguments = 1024
	// maxBundledPrefixes is what the bundled router and switch can announce.
	maxBundledPrefixes = 200_000
)

// A Plane has exactly one source: a kernel table or a feed.
type Plane struct {
	Name    ident.Plane
	Table   uint32
	Feed    string
	Command []string
	Limits  resource.Limits
	// OLSR is set for the bundled router, and then Table is the one that it fills.
	OLSR *OLSR
	// OpenFlow is set for the bundled switch, and then Feed is the one that it writes.
	OpenFlow *OpenFlow
}

// Source describes where the plane's rules come from. Equal sources read the same.
func (p Plane) Source() string {
	if p.Feed != "" {
		return "feed " + p.Feed
	}
	return "table " + strconv.FormatUint(uint64(p.Table), 10)
}

// plane reads a plane, and holds it against those that c already has.
func (c *Config) plane(v value) (Plane, error) {
	var p Plane
	err := v.fields(map[string]reader{
		"name":     into(&p.Name, name[ident.Plane]),
		"table":    into(&p.Table, table),
		"limits":   into(&p.Limits, limits),
		"feed":     into(&p.Feed, socketPath),
		"command":  into(&p.Command, command),
		"openflow": into(&p.OpenFlow, openFlowPlane),
		"olsr":     into(&p.OLSR, olsrPlane),
	})
	bundled, more := "", p.Table != 0 || p.Feed != "" || p.Command != nil
	if p.OLSR != nil {
		bundled, p.Table = "olsr", p.OLSR.Table
	}
	if p.OpenFlow != nil {
		bundled, p.Feed = "switch", "@magnalium/switch/"+string(p.Name)
	}
	switch {
	case err != nil:
	case p.Name == "":
		err = v.errorf("a plane needs a name")
	case p.Name == ident.Plane(composer.Repair) || p.Name == ident.Plane(composer.Local):
		err = v.errorf("the name %s is reserved for what the agent does itself", p.Name)
	case bundled != "" && more:
		err = v.errorf("plane %s is the bundled %s, so it takes no table, feed or command beside that", p.Name, bundled)
	case (p.Table == 0) == (p.Feed == ""):
		err = v.errorf("plane %s needs exactly one source: table, feed, olsr or openflow", p.Name)
	case p.OLSR != nil && slices.ContainsFunc(c.Planes, func(q Plane) bool { return q.OLSR != nil }):
		err = v.errorf("only one plane can be olsr, since its messages have one port")
	case slices.ContainsFunc(c.Planes, func(q Plane) bool { return q.Name == p.Name }):
		err = v.errorf("there is already a plane named %s", p.Name)
	case slices.ContainsFunc(c.Planes, func(q Plane) bool { return q.Source() == p.Source() }):
		err = v.errorf("another plane already reads %s", p.Source())
	}
	return p, err
}

func table(v value) (uint32, error) {
	s, err := text(v)
	if err != nil {
		return 0, err
	}
	n, err := strconv.ParseUint(s, 10, 32)
	switch id := uint32(n); {
	case err != nil || id == 0:
		return 0, v.errorf("%q is not a table number from 1 to 4294967295", s)
	case id >= unix.RT_TABLE_DEFAULT && id <= unix.RT_TABLE_LOCAL:
		return 0, v.errorf("the kernel forwards by table %d, verified or not: give the plane a table of its own, such as 101", id)
	case kernel.Reserved(id):
		return 0, v.errorf("the agent keeps its own routes in table %d", id)
	default:
		return id, nil
	}
}

// command keeps its arguments exactly as they are written, empty ones too.
func command(v value) ([]string, error) {
	if !v.isList() {
		return nil, v.errorf("expected a list such as [bird, -f], since no shell splits the words")
	}
	var argv []string
	if err := listInto(&argv, maxArguments, scalar)(v); err != nil {
		return nil, err
	}
	if len(argv) == 0 || argv[0] == "" {
		return nil, v.errorf("the program is missing")
	}
	return argv, nil
}
