// Package option reads and writes the kinds of option that the bundled planes share.
package option

import (
	"fmt"
	"net/netip"
	"path"
	"strconv"
	"strings"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/textfile"
)

// Append gives a flag once for each value that is not zero.
func Append[T comparable](args []string, name string, values ...T) []string {
	var zero T
	for _, v := range values {
		if v != zero {
			args = append(args, fmt.Sprintf("--%s=%v", name, v))
		}
	}
	return args
}

// CheckPattern says why a flag's value cannot pick out interfaces.
func CheckPattern(flag, pattern string) error {
	if _, err := path.Match(pattern, ""); err != nil || pattern == "" {
		return fmt.Errorf("%s: %q is no name or pattern of an interface", flag, pattern)
	}
	return nil
}

// ParseSetting reads PATTERN=VALUE, or a VALUE for every interface.
func ParseSetting(text string) (pattern string, value uint64, err error) {
	pattern, number := "*", text
	if at := strings.LastIndexByte(number, '='); at >= 0 {
		pattern, number = number[:at], number[at+1:]
	}
	if value, err = strconv.ParseUint(number, 10, 64); err != nil {
		return "", 0, fmt.Errorf("%q is not PATTERN=NUMBER, with a whole number", text)
	}
	return pattern, value, nil
}

// MaxPrefixFile is the most bytes that a file of prefixes may have.
const MaxPrefixFile = 32 << 20

// AppendPrefixes reads a file's text, which has one prefix a line, up to a total of
// limit. A prefix must have no host bits, and must pass check unless that is nil.
func AppendPrefixes(prefixes []netip.Prefix, file, text string, limit int, check func(netip.Prefix) error) ([]netip.Prefix, error) {
	for line, words := range textfile.Fields(text) {
		p, err := headerspace.ParsePrefix(words[0])
		switch {
		case err != nil:
		case len(words) > 1:
			err = fmt.Errorf("%q follows the prefix: write one a line", words[1])
		case len(prefixes) >= limit:
			err = fmt.Errorf("a router can attach no more than %d networks", limit)
		case p != p.Masked():
			err = fmt.Errorf("%s has host bits set: the network is %s", p, p.Masked())
		case check != nil:
			err = check(p)
		}
		if err != nil {
			return nil, &textfile.Error{File: file, Line: line, Err: err}
		}
		prefixes = append(prefixes, p)
	}
	return prefixes, nil
}
