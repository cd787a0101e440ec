// Package ident holds the names that every other package uses for routers,
// planes and interfaces.
package ident

import (
	"errors"
	"fmt"
	"unicode"
	"unicode/utf8"
)

// MaxLen is the longest router or plane name, in bytes.
const MaxLen = 64

// A Router is a router's name, unique in its network.
type Router string

// Strings returns the names of some routers, in new memory.
func Strings(routers []Router) []string {
	names := make([]string, len(routers))
	for i, r := range routers {
		names[i] = string(r)
	}
	return names
}

// A Plane is a control plane's name. Routers that use one name run one plane.
type Plane string

// An IfIndex is the kernel's index of an interface. It outlives a rename.
type IfIndex int32

// Check says why name cannot be a router's or a plane's, or returns nil.
// A valid name is safe to print: it has no space and no control character.
func Check[N ~string](name N) error {
	switch {
	case name == "":
		return errors.New("the name is empty")
	case len(name) > MaxLen:
		return fmt.Errorf("the name is longer than %d bytes", MaxLen)
	case !utf8.ValidString(string(name)):
		return fmt.Errorf("the name %q is not UTF-8", name)
	}
	for _, r := range string(name) {
		if r == ' ' || !unicode.IsPrint(r) {
			return fmt.Errorf("the name %q has a space or an unprintable character", name)
		}
	}
	return nil
}
