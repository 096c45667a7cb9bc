//go:build linux

package testbed

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"hwagent/internal/platform/peer"
)

func nssWrapper() string { return Find("/usr/lib/*/libnss_wrapper.so", "/usr/lib64/libnss_wrapper.so") }

// keepLookUpsHere has the world's programs ask no name server. glibc sends nothing with no attempts,
// and nss_wrapper also keeps its other services out. A program for another machine cannot load that.
func (b *Bed) keepLookUpsHere() {
	b.Write(b.Path("hosts"), []byte("127.0.0.1 localhost\n"))
	b.Check(os.Chmod(b.Path("hosts"), 0o644))
	b.Env = append(b.Env, "RES_OPTIONS=attempts:0")
	if nssWrapper() != "" && os.Getenv("HWAGENT_TEST_BINARY") == "" {
		b.Env = append(b.Env, "LD_PRELOAD="+nssWrapper(), "NSS_WRAPPER_HOSTS="+b.Path("hosts"))
	}
}

// Resolve gives names the address 127.0.0.1.
func (b *Bed) Resolve(names ...string) {
	b.Helper()
	b.Need(nssWrapper() != "", "libnss-wrapper")
	hosts, err := os.ReadFile(b.Path("hosts"))
	b.Check(err)
	for _, name := range names {
		hosts = fmt.Appendln(hosts, "127.0.0.1", name)
	}
	b.Write(b.Path("hosts"), hosts)
}

// awaitRenewals waits for the lists of nodes that an ssh has left to be renewed. They would bring the world's folder back.
func (b *Bed) awaitRenewals() {
	isRenewal := func(p peer.Process) bool {
		return strings.Contains(p.Command(), " route --renew=") && p.Getenv("HOME") == b.Path("home")
	}
	eventually(func() bool { return !slices.ContainsFunc(peer.All(), isRenewal) })
}
