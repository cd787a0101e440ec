package option

import (
	"path"
	"slices"
)

// A Setting gives a value to the interfaces that match its pattern and no earlier one.
type Setting[T any] struct {
	Pattern string
	Value   T
}

// LookUp returns an interface's value, or zero.
func LookUp[T any](settings []Setting[T], name string) (value T) {
	for _, s := range settings {
		if Picks([]string{s.Pattern}, name) {
			return s.Value
		}
	}
	return value
}

// Picks reports whether any of the patterns, which CheckPattern has passed, matches a name.
func Picks(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		ok, _ := path.Match(pattern, name)
		return ok
	})
}
