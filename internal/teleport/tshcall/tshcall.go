// Package tshcall reads tsh's command line.
package tshcall

import (
	"regexp"
	"slices"
	"strings"
)

// UnattendedVariable is set for a tsh that we run in the background. The PIN may be wiped just as it starts,
// and the agent is then not to ask for it.
const UnattendedVariable = "HWAGENT_UNATTENDED"

// A Call is what matters to us of the words of a command that runs tsh.
type Call struct {
	// IsProxySSH is for `tsh proxy ssh`, also inside a longer command of a shell's. One that is handed to an ssh is for another host.
	IsProxySSH bool
	// IsLocalProxy is for a tsh that relays other programs' connections, such as `tsh proxy db`.
	IsLocalProxy bool
	// HasFallback means that the shell goes another way if that dial fails.
	HasFallback          bool
	Proxy, Cluster, User string // "" if not given
	// Login and Host are the last word of a dial, without its port.
	Login, Host string
	// ForwardsAgent errs towards yes: tsh itself has no use for the hardware keys on the SSH socket.
	ForwardsAgent bool
	// ForwardsKeyring is for the option by which tsh forwards its own keyring, hardware key included.
	ForwardsKeyring bool
}

var (
	dial       = regexp.MustCompile(`(^|[\s/\\"'])tsh(\.exe)?["']?\s(.*\s)?proxy ssh\s`)
	localProxy = regexp.MustCompile(`\sproxy (db|app|kube|aws|azure|gcloud|mcp)(\s|$)`)
	inSSH      = regexp.MustCompile(`(^|[\s/\\"'])ssh(\.exe)?["']?\s`)
	// Short flags can be joined, as in -tAp3022. What follows one that takes a value is that value.
	shortForwardFlag = regexp.MustCompile(`^-[^-cDiJlLoprR]*A`)
	forwardOption    = regexp.MustCompile(`(?i)forwardagent[\s=]+"?(yes|true)\b`)
	localOption      = regexp.MustCompile(`(?i)forwardagent[\s=]+["']?local\b`)
)

// Parse reads the words of a command, the program first.
func Parse(words []string) Call {
	line := strings.Join(words, " ")
	found := dial.FindStringIndex(line)
	call := Call{
		IsProxySSH:      found != nil && !inSSH.MatchString(line[:found[0]+1]),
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
