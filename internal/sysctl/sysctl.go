// Package sysctl reads and sets the sysctls of the network namespace. Each is named
// by its path under /proc/sys/net.
package sysctl

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
)

const root = "/proc/sys/net/"

// Read returns a sysctl's value without its line end.
func Read(path string) (string, error) {
	b, err := os.ReadFile(root + path)
	return strings.TrimSpace(string(b)), err
}

// Ensure gives a sysctl a value, or says why it lacks it. It writes only what is
// wrong, since /proc/sys may be read-only. A missing file is no error: it is that of
// an interface or a family that is absent.
func Ensure(path, want string) error {
	value, err := Read(path)
	if err == nil && value != want {
		err = os.WriteFile(root+path, []byte(want), 0)
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	// As sysctl(8) writes names, a dot in an interface's name becomes a slash.
	name := "net." + strings.NewReplacer("/", ".", ".", "/").Replace(path)
	return fmt.Errorf("sysctl %s is %s and must be %s: %w", name, value, want, errors.Unwrap(err))
}
