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

// disableDNS keeps the Bed's programs from querying a name server. With attempts:0, glibc sends no DNS query.
// nss_wrapper also bypasses glibc's other name services, but a binary for another architecture cannot load it.
func (b *Bed) disableDNS() {
	b.Write(b.Path("hosts"), []byte("127.0.0.1 localhost\n"))
	b.Check(os.Chmod(b.Path("hosts"), 0o644))
	b.Env = append(b.Env, "RES_OPTIONS=attempts:0")
	if nssWrapper() != "" && os.Getenv("HWAGENT_TEST_BINARY") == "" {
		b.Env = append(b.Env, "LD_PRELOAD="+nssWrapper(), "NSS_WRAPPER_HOSTS="+b.Path("hosts"))
	}
}

// Resolve makes names resolve to 127.0.0.1.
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

// awaitNodeListRefreshes waits for the background refreshes of node lists that ssh has started. A refresh that outlived
// the test would recreate the Bed's folder.
func (b *Bed) awaitNodeListRefreshes() {
	isRefresh := func(p peer.Process) bool {
		return strings.Contains(p.Command(), " route --renew=") && p.Getenv("HOME") == b.Path("home")
	}
	eventually(func() bool { return !slices.ContainsFunc(peer.All(), isRefresh) })
}
