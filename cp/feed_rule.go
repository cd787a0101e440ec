package cp

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

const maxIfName = 15

var (
	keyFields = []string{"src", "proto", "dport", "sport", "priority"}
	hopWords  = []string{"to", "dev", "via"}
)

// parseFeedChange reads the words after + or -.
func parseFeedChange(remove bool, words []string) (feedChange, error) {
	key, unknown, rest, err := parseFeedKey(words)
	c := feedChange{Rule: fib.Rule{Key: key}, remove: remove}
	switch {
	case err != nil:
	case remove && (unknown != "" || len(rest) > 0):
		err = errors.New("only a prefix, src, proto, dport, sport and priority may follow -")
	case remove:
	case unknown != "":
		c.Action = unknownWord(unknown)
	default:
		c.Action, err = parseFeedAction(rest)
	}
	return c, err
}

func unknownWord(word string) fib.Action {
	return fib.Action{Kind: fib.Unmodelled, Why: fmt.Sprintf("unknown word %.32q", word)}
}

// parseFeedKey reads a prefix and its fields. It returns the first field that it
// does not know, if any, and the words from where the action starts.
func parseFeedKey(words []string) (key fib.Key, unknown string, rest []string, err error) {
	if len(words) == 0 {
		return key, "", nil, errors.New("the prefix is missing")
	}
	dst, err := headerspace.ParsePrefix(words[0])
	if err != nil {
		return key, "", nil, err
	}
	key.Dst = dst.Masked()
	var seen uint8
	for rest = words[1:]; len(rest) > 0 && !slices.Contains(hopWords, rest[0]); {
		field := slices.Index(keyFields, rest[0])
		if field < 0 && len(rest) == 1 {
			break
		}
		if field < 0 {
			if unknown == "" {
				unknown = rest[0]
			}
			// The next word is taken as its value, so that "not dport 22" cannot
			// narrow the match. A priority, which decides what the rule hides, is kept.
			if rest = rest[1:]; rest[0] != "priority" {
				rest = rest[1:]
			}
			continue
		}
		switch {
		case len(rest) == 1:
			err = fmt.Errorf("%s needs a value", rest[0])
		case seen&(1<<field) != 0:
			err = fmt.Errorf("%s is given twice", rest[0])
		default:
			err = setKeyField(&key, rest[0], rest[1])
		}
		if err != nil {
			return key, "", nil, err
		}
		seen, rest = seen|1<<field, rest[2:]
	}
	if none := (headerspace.Ports{}); (key.DPort != none || key.SPort != none) && !key.Proto.HasPorts() {
		err = errors.New("ports need proto tcp, udp or sctp")
	}
	return key, unknown, rest, err
}

func setKeyField(key *fib.Key, field, value string) (err error) {
	switch field {
	case "src":
		key.Src, err = headerspace.ParsePrefix(value)
		if key.Src = key.Src.Masked(); err == nil && key.Src.Addr().Is4() != key.Dst.Addr().Is4() {
			err = errors.New("src is not of the same family as the prefix")
		}
	case "proto":
		key.Proto, err = headerspace.ParseProto(value)
	case "dport":
		key.DPort, err = headerspace.ParsePorts(value)
	case "sport":
		key.SPort, err = headerspace.ParsePorts(value)
	default:
		n, err := strconv.ParseUint(value, 10, 16)
		if err != nil {
			return fmt.Errorf("%q is not a priority from 0 to 65535", value)
		}
		key.Priority = uint16(n)
	}
	return err
}

func parseFeedAction(words []string) (fib.Action, error) {
	switch {
	case len(words) == 0:
		return fib.Action{}, errors.New("the action is missing: use drop, deliver, a neighbour, to, dev or via")
	case words[0] == "drop":
		return fib.Action{Kind: fib.Drop}, nil
	case words[0] == "deliver":
		return fib.Action{Kind: fib.Deliver}, nil
	case !slices.Contains(hopWords, words[0]):
		words = []string{"to", words[0]}
	}
	var hops []fib.NextHop
	for len(words) > 0 {
		if !slices.Contains(hopWords, words[0]) {
			return unknownWord(words[0]), nil
		}
		n := 2
		if len(words) > 2 && (words[0] == "dev" && words[2] == "via" || words[0] == "via" && words[2] == "dev") {
			n = 4
		}
		if len(words) < n {
			return fib.Action{}, fmt.Errorf("%s needs a value", words[n-2])
		}
		var hop fib.NextHop
		for pair := range slices.Chunk(words[:n], 2) {
			if err := setHopField(&hop, pair[0], pair[1]); err != nil {
				return fib.Action{}, err
			}
		}
		if words = words[n:]; !slices.Contains(hops, hop) {
			hops = append(hops, hop)
		}
		if len(hops) > fib.MaxNextHops {
			return fib.Action{}, fmt.Errorf("the rule has more than %d next hops", fib.MaxNextHops)
		}
	}
	return fib.Action{Kind: fib.Forward, NextHops: hops}, nil
}

// setHopField copies names, so that a rule does not keep its whole line alive.
func setHopField(hop *fib.NextHop, field, value string) error {
	switch field {
	case "to":
		hop.Neighbor = ident.Router(strings.Clone(value))
		return ident.Check(value)
	case "dev":
		if len(value) > maxIfName || ident.Check(value) != nil {
			return fmt.Errorf("%q is not an interface's name", value)
		}
		hop.IfName = strings.Clone(value)
	default:
		addr, err := netip.ParseAddr(value)
		if err != nil || addr.Zone() != "" {
			return fmt.Errorf("%q is not an IP address without a zone", value)
		}
		hop.Gateway = addr.Unmap()
	}
	return nil
}
