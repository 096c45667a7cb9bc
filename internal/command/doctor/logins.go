package doctor

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
	"hwagent/internal/card/opencard"
	"hwagent/internal/platform/system"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// addFileProblems adds a warning for each of tsh's files that the agent cannot read.
func (e *examiner) addFileProblems(problems []certs.Problem) {
	for _, p := range problems {
		e.add(Warning, "tsh-file-broken",
			text.Lines(p.Path)+" cannot be read, and is ignored: "+text.Clean(p.Err.Error()),
			"repair it, or delete it and run: tsh login")
	}
}

// checkLogins checks the logins that were made with a hardware key.
func (e *examiner) checkLogins(logins []certs.Login, cards []opencard.Card, sawAllCards bool) {
	if len(logins) == 0 {
		e.add(Warning, "no-login", "no login with a hardware key in "+text.Clean(strings.Join(e.Homes, " or ")),
			"hwagent login --proxy=PROXY")
	}
	anyValid := slices.ContainsFunc(logins, func(l certs.Login) bool { return !l.Expired() })
	for _, l := range logins {
		if l.Superseded || isReplaced(l, logins) {
			continue
		}
		severity := Warning // The user may no longer need this login.
		if l.Current || !anyValid || len(logins) == 1 {
			severity = Broken
		}
		if l.Expired() {
			problem := fmt.Sprintf("the login to %s expired %s ago",
				describeLogin(l), text.Duration(time.Since(l.Expires())))
			if e.sshLogsInAgain {
				severity = Warning
			}
			e.addOnce(severity, "login-expired", problem, loginCommand(l))
			continue
		}
		i := slices.IndexFunc(cards, func(c opencard.Card) bool { return c.Serial == l.Hardware.Serial })
		if i >= 0 {
			e.checkSlot(l, cards[i])
		} else if sawAllCards {
			e.addOnce(severity, "no-card",
				fmt.Sprintf("the login to %s needs YubiKey %d, which is not plugged in", describeLogin(l), l.Hardware.Serial),
				fmt.Sprintf("plug in YubiKey %d", l.Hardware.Serial))
		}
		if l.Certificate.Key.Type() == ssh.KeyAlgoECDSA384 {
			e.addOnce(Warning, "p384-key",
				"the login to "+describeLogin(l)+" has a P-384 key, which tsh cannot use through the agent for TLS: "+
					"tsh uses the YubiKey directly, and cannot ask for the PIN when ssh runs it",
				"use a P-256 key, which is what tsh and `hwagent setup` create; until then, use `tsh ssh`")
		}
		if cmp.Or(l.KeyPolicy, l.Certificate.Extensions["private-key-policy"]) == "hardware_key" {
			e.addOnce(Warning, "plain-hardware-key",
				text.Clean(l.Proxy)+" has the plain hardware_key policy, which also requires per-session MFA: "+
					"OpenSSH cannot do that",
				"use `tsh ssh`, or have an administrator set require_session_mfa "+
					"to hardware_key_touch or hardware_key_pin for "+text.Clean(l.Proxy))
		}
	}
}

// isReplaced reports whether old has expired, and its tsh profile has a valid login. That happens when tsh
// stores the new certificate under another cluster's name.
func isReplaced(old certs.Login, logins []certs.Login) bool {
	return old.Expired() && slices.ContainsFunc(logins, func(l certs.Login) bool {
		isSameProfile := l.Home == old.Home && l.Proxy == old.Proxy && l.User == old.User
		return isSameProfile && !l.Expired()
	})
}

// checkSlot checks that the slot that a login names still holds its key, and is usable.
func (e *examiner) checkSlot(l certs.Login, c opencard.Card) {
	where := fmt.Sprintf("slot %s of YubiKey %d", yubikey.Slot(l.Hardware.Slot), c.Serial)
	if !slices.Contains(yubikey.Slots[:], yubikey.Slot(l.Hardware.Slot)) {
		e.addOnce(Broken, "slot-wrong-key",
			"the login to "+describeLogin(l)+" uses "+where+", which Teleport's agent protocol does not support",
			reloginCommand(l))
		return
	}
	slot := c.Slot(yubikey.Slot(l.Hardware.Slot))
	key, err := ssh.NewPublicKey(slot.Key.Public)
	mark := fmt.Sprintf("hwagent setup --mark-only --slot %s --serial %d", slot.Slot, c.Serial)
	holdsKey := slot.Key.Untold || (err == nil && bytes.Equal(key.Marshal(), l.KeyBlob))
	switch {
	case slot.Err != nil:
		e.addOnce(Broken, "slot-unreadable",
			where+", used by the login to "+describeLogin(l)+": "+text.Clean(slot.Err.Error()), mark)
	case !holdsKey:
		e.addOnce(Broken, "slot-wrong-key",
			where+" no longer holds the key of the login to "+describeLogin(l), reloginCommand(l))
	case !slot.Marked():
		e.addOnce(Broken, "slot-unmarked",
			where+", used by the login to "+describeLogin(l)+", is not marked for Teleport", mark)
	case slot.Key.PIN != yubikey.Never && l.PINCacheTTL != nil && *l.PINCacheTTL == 0:
		e.addOnce(Warning, "pin-caching-off",
			text.Clean(l.Proxy)+" has PIN caching off, so each command asks for the PIN",
			"have an administrator set hardware_key.pin_cache_ttl with `tctl edit cluster_auth_preference`, then: "+
				reloginCommand(l))
	}
}

// addOnce is like add, but drops the finding if one with the same code and fix exists. That happens when
// several clusters share a slot or a proxy.
func (e *examiner) addOnce(severity Severity, code, problem, fix string) {
	if !slices.ContainsFunc(e.findings, func(f Finding) bool { return f.Code == code && f.Fix == fix }) {
		e.add(severity, code, problem, fix)
	}
}

func describeLogin(l certs.Login) string { return text.Clean(l.Cluster) + " as " + text.Clean(l.User) }

func profileFlags(l certs.Login) string {
	proxy, user := text.Clean(cmp.Or(l.ProxyAddr, l.Proxy)), text.Clean(l.User)
	return text.ShellWord("--proxy="+proxy) + " " + text.ShellWord("--user="+user)
}

func loginCommand(l certs.Login) string { return "hwagent login " + profileFlags(l) }

func reloginCommand(l certs.Login) string {
	return "tsh logout " + profileFlags(l) + system.Then + loginCommand(l)
}
