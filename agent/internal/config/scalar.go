package config

import (
	"fmt"
	"net/netip"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v4"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/unixsock"
)

func scalar(v value) (string, error) {
	if v.node.Kind != yaml.ScalarNode {
		return "", v.errorf("expected one value")
	}
	return v.node.Value, nil
}

func text(v value) (string, error) {
	s, err := scalar(v)
	if s = strings.TrimSpace(s); err == nil && (s == "" || v.isNull()) {
		err = v.errorf("the value is missing")
	}
	return s, err
}

func parsed[T any](v value, parse func(string) (T, error)) (T, error) {
	s, err := text(v)
	if err != nil {
		return *new(T), err
	}
	t, err := parse(s)
	if err != nil {
		err = v.errorf("%w", err)
	}
	return t, err
}

// parser makes a reader of values from a parser of their text.
func parser[T any](parse func(string) (T, error)) func(value) (T, error) {
	return func(v value) (T, error) { return parsed(v, parse) }
}

func word[W ~string](v value) (W, error) {
	s, err := text(v)
	return W(s), err
}

func name[N ~string](v value) (N, error) {
	return parsed(v, func(s string) (N, error) { return N(s), ident.Check(s) })
}

func boolean(v value) (bool, error) {
	return parsed(v, func(s string) (bool, error) {
		switch strings.ToLower(s) {
		case "true", "yes", "on":
			return true, nil
		case "false", "no", "off":
			return false, nil
		}
		return false, fmt.Errorf("%q is neither true nor false", s)
	})
}

// count reads a whole number of some unit.
func count(unit string, least, most int) func(value) (int, error) {
	return parser(func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("%q is not a number of %s from %d to %d", s, unit, least, most)
		}
		return n, nil
	})
}

func quality(s string) (float64, error) {
	q, err := strconv.ParseFloat(s, 64)
	if err != nil || !(q >= 0 && q <= 1) {
		return 0, fmt.Errorf("%q is not a number from 0 to 1", s)
	}
	return q, nil
}

func duration(least, most time.Duration) func(value) (time.Duration, error) {
	return parser(func(s string) (time.Duration, error) {
		d, err := time.ParseDuration(strings.ReplaceAll(s, " ", ""))
		if err != nil {
			return 0, fmt.Errorf("%q is not a duration with a unit, such as 100ms or 10s", s)
		}
		if d < least || d > most {
			return 0, fmt.Errorf("%v is not between %v and %v", d, least, most)
		}
		return d, nil
	})
}

func pattern(v value) (string, error) {
	s, err := text(v)
	if _, bad := path.Match(s, ""); err == nil && (bad != nil || strings.ContainsAny(s, " \t/")) {
		err = v.errorf("%q is not an interface name or a pattern such as \"eth*\"", s)
	}
	return s, err
}

func prefix(v value) (netip.Prefix, error) {
	p, err := parsed(v, headerspace.ParsePrefix)
	if err == nil && p != p.Masked() {
		err = v.errorf("%v has host bits set: write %v, or %v for the one address", p, p.Masked(), netip.PrefixFrom(p.Addr(), p.Addr().BitLen()))
	}
	return p, err
}

// filePath reads a path, which is relative to the configuration file's folder.
func filePath(v value) (string, error) {
	s, err := text(v)
	if err != nil || filepath.IsAbs(s) {
		return s, err
	}
	return filepath.Abs(filepath.Join(filepath.Dir(v.file), s))
}

func socketPath(v value) (string, error) {
	s, err := text(v)
	switch {
	case s == "@":
		err = v.errorf("an abstract socket needs a name after the @")
	case !strings.HasPrefix(s, "@"):
		s, err = filePath(v)
		s = filepath.Clean(s)
	}
	if len(s) > unixsock.MaxPath {
		err = v.errorf("%q is longer than the %d bytes that a socket's path may have", s, unixsock.MaxPath)
	}
	return s, err
}
