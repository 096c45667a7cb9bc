//go:build linux

package e2e

import (
	"strings"
	"testing"
	"time"

	"hwagent/test/internal/testbed"
)

func TestUnreachableClusterIsReportedInOneLine(t *testing.T) {
	w, _ := withValidLogin(t)
	w.refreshNodeLists()
	w.Write(testbed.AddressFile(w.Path("home"), testbed.Proxy), []byte("127.0.0.1:0"))
	const reason = "cannot reach the Teleport proxy proxy.example.com:443: connection refused"

	output := w.sshFails(reason, "node.example.com", "true")
	firstLine, rest, _ := strings.Cut(output, "\n")
	equal(t, "the first line", firstLine, "hwagent: "+reason)
	w.Lacks(rest, "hwagent", "ERROR", "desc =", "\x1b")

	w.sshFails("hwagent: "+reason, "-oControlMaster=auto", "-oControlPersist=1", "-oControlPath="+w.Path("master"), "node.example.com", "true")

	w.ageNodeLists(time.Hour)
	w.Has(w.Run("hwagent", "hosts"), "could not be refreshed: "+reason+"\n", "node.example.com")
}

func TestOtherTshErrorsAreShownWithoutColour(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.OfflineNodes("asleep")
	w.refreshNodeLists()
	w.Lacks(w.sshFails("ERROR: the agent is offline", "asleep.example.com", "true"), "\x1b", "cannot reach")
}
