// Package catalogue reads the file that tells a controller, in advance, of the
// switches and links of its network. docs/controller.md gives the format.
package catalogue

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/textfile"
)

// MaxSwitches is the most switches that a catalogue, or a controller, holds.
const MaxSwitches = 4096

const (
	maxFileSize = 16 << 20
	maxPortName = 15
)

// A Catalogue is immutable once read. The zero Catalogue is empty.
type Catalogue struct {
	// Switches are in the order in which the file first names them.
	Switches []*Switch
	byName   map[ident.Router]*Switch
}

// A Switch is what the catalogue says of one switch.
type Switch struct {
	Name ident.Router
	// Address is the control address, which is derived from the name unless it is given.
	Address netip.Addr
	// Datapath is zero unless it is given.
	Datapath openflow.DatapathID
	Prefixes []netip.Prefix
	Ports    []Port

	line     int
	declared bool
}

// A Port is one end of a link.
type Port struct {
	Name     string
	Peer     *Switch
	PeerPort string
	// Weight is the cost of sending by the port, and Capacity is in bits a second.
	// Each is zero unless it is given.
	Weight   uint32
	Capacity uint64
}

// Named returns a switch, or nil.
func (c *Catalogue) Named(name ident.Router) *Switch { return c.byName[name] }

// Find returns the switch with that datapath id, or else with that address, or nil.
func (c *Catalogue) Find(id openflow.DatapathID, address netip.Addr) (found *Switch) {
	for _, s := range c.Switches {
		if id != 0 && s.Datapath == id {
			return s
		}
		if s.Address == address {
			found = s
		}
	}
	return found
}

// Port returns a port, which is zero if the switch is nil or has none of that name.
func (s *Switch) Port(name string) Port {
	if s != nil {
		if i := slices.IndexFunc(s.Ports, func(p Port) bool { return p.Name == name }); i >= 0 {
			return s.Ports[i]
		}
	}
	return Port{}
}

// Load reads the catalogue of the controller at that address from a file.
func Load(file string, controller netip.AddrPort) (*Catalogue, error) {
	text, err := textfile.Read(file, maxFileSize)
	if err != nil {
		return nil, err
	}
	return Parse(file, text, controller)
}

// Parse is Load for a file's text.
func Parse(file, text string, controller netip.AddrPort) (*Catalogue, error) {
	p := parser{Catalogue: &Catalogue{byName: map[ident.Router]*Switch{}}, controller: controller}
	for line, words := range textfile.Fields(text) {
		p.line = line
		if err := p.read(words[0], words[1:]); err != nil {
			return nil, &textfile.Error{File: file, Line: line, Err: err}
		}
	}
	if len(p.Switches) == 0 {
		return nil, textfile.Errorf(file, 0, "the catalogue names no switch")
	}
	taken := map[string]*Switch{}
	for _, s := range p.Switches {
		marks := []string{"address " + s.Address.String()}
		if s.Datapath != 0 {
			marks = append(marks, "datapath id "+s.Datapath.String())
		}
		for _, mark := range marks {
			if other := taken[mark]; other != nil {
				return nil, textfile.Errorf(file, max(s.line, other.line), "%s and %s have the same %s", other.Name, s.Name, mark)
			}
			taken[mark] = s
		}
	}
	return p.Catalogue, nil
}

type parser struct {
	*Catalogue
	controller netip.AddrPort
	line       int
}

func (p *parser) read(kind string, words []string) error {
	switch {
	case kind == "switch" && len(words) >= 1:
		return p.declare(words[0], words[1:])
	case kind == "link" && len(words) >= 4:
		return p.link(words[:4], words[4:])
	case kind == "prefix" && len(words) >= 2:
		return p.prefixes(words[0], words[1:])
	}
	return errors.New(`expected "switch NAME", "link NAME PORT NAME PORT" or "prefix NAME PREFIX"`)
}

func (p *parser) mention(word string) (*Switch, error) {
	name := ident.Router(word)
	if s := p.byName[name]; s != nil {
		return s, nil
	}
	if err := ident.Check(name); err != nil {
		return nil, err
	}
	if len(p.Switches) == MaxSwitches {
		return nil, fmt.Errorf("there are more than %d switches", MaxSwitches)
	}
	s := &Switch{Name: name, Address: inband.DefaultAddress(word, p.controller), line: p.line}
	p.byName[name], p.Switches = s, append(p.Switches, s)
	return s, nil
}

func (p *parser) declare(name string, rest []string) error {
	s, err := p.mention(name)
	if err != nil {
		return err
	}
	if s.declared {
		return fmt.Errorf("line %d has already declared %s", s.line, name)
	}
	s.declared, s.line = true, p.line
	given, err := options(rest, "address", "datapath")
	if err != nil {
		return err
	}
	if word := given[0]; word != "" {
		if s.Address, _ = netip.ParseAddr(word); !s.Address.Is4() || !s.Address.IsGlobalUnicast() {
			return fmt.Errorf("address %q is not an IPv4 unicast address", word)
		}
	}
	if word := given[1]; word != "" {
		id, err := strconv.ParseUint(strings.TrimPrefix(word, "0x"), 16, 64)
		if err != nil || id == 0 {
			return fmt.Errorf("datapath %q is not a number above zero of up to 16 hexadecimal digits", word)
		}
		s.Datapath = openflow.DatapathID(id)
	}
	return nil
}

func (p *parser) link(ends, rest []string) error {
	given, err := options(rest, "weight", "capacity")
	if err != nil {
		return err
	}
	var weights [2]uint64
	if given[0] != "" {
		there, back, both := strings.Cut(given[0], ",")
		if !both {
			back = there
		}
		for i, word := range []string{there, back} {
			if weights[i], err = strconv.ParseUint(word, 10, 32); err != nil || weights[i] == 0 {
				return fmt.Errorf("weight %q is not a whole number from 1 to %d", word, uint32(math.MaxUint32))
			}
		}
	}
	var capacity uint64
	if given[1] != "" {
		if capacity, err = ParseRate(given[1]); err != nil {
			return fmt.Errorf("capacity %w", err)
		}
	}
	if ends[0] == ends[2] {
		return fmt.Errorf("the link joins %s to itself", ends[0])
	}
	var switches [2]*Switch
	for i := range switches {
		if switches[i], err = p.mention(ends[2*i]); err != nil {
			return err
		}
	}
	for i, s := range switches {
		port := ends[2*i+1]
		switch {
		case len(port) > maxPortName:
			return fmt.Errorf("the port name %q is longer than %d bytes", port, maxPortName)
		case s.Port(port).Peer != nil:
			return fmt.Errorf("port %s of %s already leads to %s", port, s.Name, s.Port(port).Peer.Name)
		case len(s.Ports) == inband.MaxPorts:
			return fmt.Errorf("%s has more than %d ports", s.Name, inband.MaxPorts)
		}
		s.Ports = append(s.Ports, Port{port, switches[1-i], ends[3-2*i], uint32(weights[i]), capacity})
	}
	return nil
}

func (p *parser) prefixes(name string, words []string) error {
	s, err := p.mention(name)
	if err != nil {
		return err
	}
	for _, word := range words {
		prefix, err := headerspace.ParsePrefix(word)
		if err != nil {
			return err
		}
		if prefix != prefix.Masked() {
			return fmt.Errorf("%s has host bits set: the network is %s", prefix, prefix.Masked())
		}
		s.Prefixes = append(s.Prefixes, prefix)
	}
	if len(s.Prefixes) > inband.MaxPrefixes {
		return fmt.Errorf("%s has more than %d prefixes", name, inband.MaxPrefixes)
	}
	return nil
}

// options reads pairs of a key and a value, and returns the values in the order of keys.
func options(words []string, keys ...string) ([]string, error) {
	values := make([]string, len(keys))
	for pair := range slices.Chunk(words, 2) {
		switch i := slices.Index(keys, pair[0]); {
		case i < 0:
			return nil, fmt.Errorf("expected %s, not %q", strings.Join(keys, " or "), pair[0])
		case len(pair) == 1:
			return nil, fmt.Errorf("%s needs a value", pair[0])
		case values[i] != "":
			return nil, fmt.Errorf("%s is given twice", pair[0])
		default:
			values[i] = pair[1]
		}
	}
	return values, nil
}

// ParseRate reads bits a second, such as 9600, 2.5M or 10G.
func ParseRate(text string) (uint64, error) {
	number := strings.TrimRight(text, "kMG")
	scale := map[string]float64{"": 1, "k": 1e3, "M": 1e6, "G": 1e9}[text[len(number):]]
	rate, err := strconv.ParseFloat(number, 64)
	if rate *= scale; err != nil || !(rate >= 1 && rate <= 1e15) {
		return 0, fmt.Errorf("%q is not a rate in bits a second, such as 9600, 64k, 2.5M or 10G", text)
	}
	return uint64(math.Round(rate)), nil
}
