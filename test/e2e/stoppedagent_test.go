//go:build linux

package e2e

import (
	"syscall"
	"testing"
)

func TestStoppedAgentIsReportedAsNotAnswering(t *testing.T) {
	w, cluster := withValidLogin(t)
	w.Check(w.agent.Process.Signal(syscall.SIGSTOP))
	w.sshFails("the agent does not answer", "node.example.com", "true")
	equal(t, "dials", cluster.Dials(), "")
	w.exits(1, "the agent does not answer", "hwagent", "status")
	report, _ := w.Try("hwagent", "doctor")
	w.Has(report, "[agent-not-answering]")
	w.Lacks(report, "other-agent")

	w.Check(w.agent.Process.Signal(syscall.SIGCONT))
	w.ssh("node.example.com", "true")
}
