package proxy

import (
	"bytes"
	"io"
	"regexp"
	"strings"

	"hwagent/internal/text"
)

// A failure is the reason why `tsh proxy ssh` failed. Only reasons that hwagent can act on are distinguished.
type failure int

const (
	otherFailure failure = iota
	// wantsPIN means that no agent has signed. tsh then tried to use the card directly,
	// and prompted for the PIN on ssh's pipe.
	wantsPIN
	// loginRefused means that the cluster does not accept the login, although it has not expired.
	loginRefused
	// proxyHungUp means that the connection broke before the node was dialled. A proxy that refuses a
	// certificate hangs up right after saying so, and about half of the time tsh sees only the hangup.
	proxyHungUp
	// noNode means that the cluster has no such node, or that it is offline.
	noNode
	// ambiguousNode means that several nodes have the name.
	ambiguousNode
	// tshTooOld means that tsh lacks --no-relogin, which came with 15.4.17 and 16.2.1.
	tshTooOld
)

var (
	finalErrorStart = regexp.MustCompile(`^(\x1b\[\d+m)?(ERROR: |[Uu]sage: )`)
	// An untrusted server certificate does not count as a refusal, so that a captive portal cannot cause a logout.
	refusalPattern = regexp.MustCompile(
		`remote error: tls: (unknown certificate authority|bad certificate|expired certificate)` +
			`|client credentials have expired|ssh: cert has expired|private key policy not (met|satisfied)`)
	noNodePattern = regexp.MustCompile(
		`agent is offline|offline or does not exist|not found in inventory|no matching (SSH )?hosts`)
	ambiguousPattern = regexp.MustCompile(`err-node-is-ambiguous|ambiguous host`)
	hangupPattern    = regexp.MustCompile(`(?s)opening proxy stream.*(broken pipe|connection reset|forcibly closed)`)
)

// A stderrFilter receives tsh's standard error. It passes on the messages that tsh prints while it works,
// except for a PIN prompt, which nobody could answer. It holds back tsh's final error, so that hwagent can
// retry or explain it.
type stderrFilter struct {
	out          io.Writer
	partialLine  []byte
	held         strings.Builder
	sawPINPrompt bool
}

func (f *stderrFilter) Write(p []byte) (int, error) {
	f.partialLine = append(f.partialLine, p...)
	for {
		line, rest, isComplete := bytes.Cut(f.partialLine, []byte("\n"))
		if !isComplete {
			return len(p), nil
		}
		f.filterLine(string(line) + "\n")
		f.partialLine = rest
	}
}

func (f *stderrFilter) filterLine(line string) {
	switch {
	case strings.HasPrefix(line, "Enter your YubiKey PIV PIN"):
		f.sawPINPrompt = true
	case strings.Contains(line, "Failed to perform signature over hardware key agent"):
		// This line is dropped, because the agent reports the reason.
	case f.held.Len() > 0 || finalErrorStart.MatchString(line):
		f.held.WriteString(line)
	default:
		_, _ = io.WriteString(f.out, line)
	}
}

// String returns what was held back.
func (f *stderrFilter) String() string { return f.held.String() + string(f.partialLine) }

// oneLine returns what was held back, as one line of plain text.
func (f *stderrFilter) oneLine() string {
	return strings.Join(strings.Fields(text.Plain(f.String())), " ")
}

func (f *stderrFilter) failure() failure {
	message := f.String()
	switch {
	case f.sawPINPrompt:
		return wantsPIN
	case strings.Contains(message, "unknown long flag '--no-relogin'"):
		return tshTooOld
	case refusalPattern.MatchString(message):
		return loginRefused
	case noNodePattern.MatchString(message):
		return noNode
	case ambiguousPattern.MatchString(message):
		return ambiguousNode
	case hangupPattern.MatchString(message):
		return proxyHungUp
	}
	return otherFailure
}
