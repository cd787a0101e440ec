// Package unixsock listens on Unix stream sockets that only their owner may use.
package unixsock

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// MaxPath is the most bytes that a socket's path may have.
const MaxPath = 107

func isAbstract(path string) bool { return strings.HasPrefix(path, "@") }

// Listen listens on a socket whose file only its owner can open, or on an abstract
// one if path starts with @. Closing the listener removes the file.
func Listen(path string) (*net.UnixListener, error) {
	if path == "" || path == "@" || len(path) > MaxPath {
		return nil, fmt.Errorf("a socket's path must have from 1 to %d bytes", MaxPath)
	}
	if !isAbstract(path) {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return nil, err
		}
		if err := removeStaleSocket(path); err != nil {
			return nil, err
		}
	}
	// The file takes its mode from the socket, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var errMode error
		err := raw.Control(func(fd uintptr) { errMode = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, errMode)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	return listener.(*net.UnixListener), nil
}

func removeStaleSocket(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.Mode().Type() != fs.ModeSocket:
		return errors.New("a file that is not a socket is in the way")
	}
	// A stream connection would take a live feed over from its plane. A datagram
	// one fails unseen, and is refused only when nothing is bound.
	conn, err := net.Dial("unixgram", path)
	switch {
	case errors.Is(err, unix.ECONNREFUSED):
		return os.Remove(path)
	case err == nil:
		_ = conn.Close()
	case !errors.Is(err, unix.EPROTOTYPE):
		return err
	}
	return errors.New("another process is listening there")
}

// Admits reports whether a client of the socket at path may be served. An abstract
// socket has no file whose mode could see to that, so it takes root and our own user.
func Admits(path string, conn *net.UnixConn) (ok bool) {
	if !isAbstract(path) {
		return true
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) {
		cred, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		ok = err == nil && (cred.Uid == 0 || int(cred.Uid) == os.Geteuid())
	})
	return ok
}
