//go:build linux

package e2e

import (
	"io"
	"net"
	"strings"
	"testing"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestRoutinePromptIsShort(t *testing.T) {
	w, _ := withValidLogin(t)
	w.Run("ssh", "-F", "home/.ssh/config", "node.example.com", "true")
	equal(t, "the prompt", w.User.Dialogs()[0].Text, "Enter the PIN of YubiKey 12345678\n"+
		"Command: ssh -F home/.ssh/config node.example.com true\n"+
		"For: SSH login to node.example.com as "+testbed.Account()+"\n"+
		"The PIN will be cached for 15m.")

	w.addClusters(1)
	w.Run("hwagent", "lock")
	w.ssh("node.example.com", "true")
	w.Has(w.User.Dialogs()[1].Text, "Cluster: example.com", "User: alice@example.com")
}

func TestLoginStartedBySSHShowsNoProfile(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	s := w.scriptInTerminal("reach")
	answerPrompt(s, testbed.PINPrompt, testbed.PIN)
	s.Await("hwagent: logged in to example.com as alice@example.com\r\narrived")
	w.Lacks(s.Shown.String(), "Profile URL")
	w.Has(w.Run("hwagent", "login"), "Profile URL")
}

func TestLocalProxyRecoversAfterSlowPINEntry(t *testing.T) {
	w, _ := withValidLogin(t)
	proxy := w.Start(w.Command("tsh", "proxy", "db", "--tunnel", "pg"))
	proxy.Await("\n")
	words := strings.Fields(proxy.Output.String())
	connect := func() string {
		conn, err := net.Dial("tcp", words[len(words)-1])
		w.Check(err)
		defer conn.Close()
		greeting, _ := io.ReadAll(conn)
		return string(greeting)
	}

	enter := w.User.Pauses()
	equal(t, "the connection that waits for the PIN", connect(), "")
	w.Has(w.User.Dialogs()[0].Text, "Command: tsh proxy db --tunnel pg", "connect again")
	enter <- true
	w.awaitLog("outcome=signed", 1)
	for range 3 {
		equal(t, "a later connection", connect(), "connected")
	}
	w.prompts(1)
}

func TestPromptSaysThatTshWillAskAgain(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	_, _ = w.Try("tsh", "ssh", "node")
	w.Has(w.User.Dialogs()[0].Text, "Your login has expired", "hwagent login")
}

func TestLoginAsksForAPINThatIsNotCached(t *testing.T) {
	w, cluster := withValidLogin(t)
	logins := cluster.Logins.Load()
	w.Run("hwagent", "login")
	w.prompts(1)
	w.Has(w.User.Dialogs()[0].Text, "You are logged in to example.com, but your PIN is not cached")
	w.Run("hwagent", "login")
	w.ssh("node.example.com", "true")
	w.prompts(1)
	equal(t, "logins", cluster.Logins.Load(), logins)

	w.restartWithoutPinentry()
	w.Lacks(w.Run("hwagent", "login"), "PIN") // It has nowhere to ask, and still succeeds.
}
