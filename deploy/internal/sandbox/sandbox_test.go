package sandbox

import (
	"io/fs"
	"strings"
	"syscall"
	"testing"
)

func TestRefusalNamesTheObstacle(t *testing.T) {
	for _, c := range []struct{ path, value, want string }{
		{"/proc/sys/kernel/apparmor_restrict_unprivileged_userns", "1\n", "sysctl kernel.apparmor_restrict_unprivileged_userns=0"},
		{"/proc/sys/kernel/unprivileged_userns_clone", "0\n", "sysctl kernel.unprivileged_userns_clone=1"},
		{"/proc/sys/user/max_user_namespaces", "0\n", "sysctl user.max_user_namespaces="},
		{"/proc/sys/user/max_user_namespaces", "500\n", "seccomp"},
	} {
		err := refused(syscall.EPERM, func(path string) ([]byte, error) {
			if path != c.path {
				return nil, fs.ErrNotExist
			}
			return []byte(c.value), nil
		})
		if !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %s at %q: %v, want %s", c.path, c.value, err, c.want)
		}
	}
}
