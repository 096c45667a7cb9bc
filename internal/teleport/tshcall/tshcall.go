// Package tshcall parses tsh's command line.
package tshcall

import (
	"regexp"
	"slices"
	"strings"
)

// UnattendedVariable is set for a tsh that hwagent runs in the background. It tells the agent not to prompt, in
// case the cached PIN is wiped just as that tsh starts.
const UnattendedVariable = "HWAGENT_UNATTENDED"

// A Call holds what hwagent needs to know about a command that runs tsh.
type Call struct {
	// IsProxySSH is true for `tsh proxy ssh`, even inside a longer shell command. It is false if that command is an
	// argument of ssh, because it then connects to another host.
	IsProxySSH bool
	// IsLocalProxy is true for a tsh that relays other programs' connections, such as `tsh proxy db`.
	IsLocalProxy bool
	// HasFallback is true if `tsh proxy ssh` is followed by ||, so that the shell runs another command if it fails.
	HasFallback          bool
	Proxy, Cluster, User string // Each is "" if its flag is not given.
	// Login and Host come from the last word of `tsh proxy ssh`, which is [LOGIN@]HOST[:PORT].
	Login, Host string
	// ForwardsAgent is true if tsh may forward the SSH agent. A false positive is harmless, because tsh itself does
	// not use the hardware keys on the SSH socket.
	ForwardsAgent bool
	// ForwardsKeyring is true for ForwardAgent=local, with which tsh forwards its own keyring, including the
	// hardware key.
	ForwardsKeyring bool
}

var (
	proxySSH   = regexp.MustCompile(`(^|[\s/\\"'])tsh(\.exe)?["']?\s(.*\s)?proxy ssh\s`)
	localProxy = regexp.MustCompile(`\sproxy (db|app|kube|aws|azure|gcloud|mcp)(\s|$)`)
	sshCommand = regexp.MustCompile(`(^|[\s/\\"'])ssh(\.exe)?["']?\s`)
	// Short flags can be joined, as in -tAp3022. An A after a flag that takes a value is part of that value.
	shortForwardFlag = regexp.MustCompile(`^-[^-cDiJlLoprR]*A`)
	forwardOption    = regexp.MustCompile(`(?i)forwardagent[\s=]+"?(yes|true)\b`)
	localOption      = regexp.MustCompile(`(?i)forwardagent[\s=]+["']?local\b`)
)

// Parse parses the words of a command. The first word is the program.
func Parse(words []string) Call {
	line := strings.Join(words, " ")
	found := proxySSH.FindStringIndex(line)
	call := Call{
		IsProxySSH:      found != nil && !sshCommand.MatchString(line[:found[0]+1]),
		Proxy:           flagValue(words, "--proxy"),
		Cluster:         flagValue(words, "--cluster"),
		User:            flagValue(words, "--user"),
		ForwardsAgent:   slices.ContainsFunc(words, forwardsAgent),
		ForwardsKeyring: localOption.MatchString(line),
	}
	call.IsLocalProxy = !call.IsProxySSH && localProxy.MatchString(line)
	if call.IsProxySSH {
		call.HasFallback = strings.Contains(line[found[1]:], "||")
		target := words[len(words)-1]
		at := strings.LastIndexByte(target, '@')
		call.Login = target[:max(0, at)]
		call.Host, _, _ = strings.Cut(target[at+1:], ":")
	}
	return call
}

func forwardsAgent(word string) bool {
	isFlag := strings.HasPrefix(word, "--forward-agent") || shortForwardFlag.MatchString(word)
	return isFlag || forwardOption.MatchString(word)
}

func flagValue(words []string, flag string) string {
	for i, word := range words {
		if value, ok := strings.CutPrefix(word, flag+"="); ok {
			return value
		}
		if word == flag && i+1 < len(words) {
			return words[i+1]
		}
	}
	return ""
}
