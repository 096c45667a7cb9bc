//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/gravitational/teleport/api/utils/keypaths"

	"github.com/gravitational/teleport/api/profile"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"
	"github.com/gravitational/teleport/api/utils/keys/piv"

	"hwagent/internal/card/opencard"
	"hwagent/internal/yubikey"
)

// loginCommand stands in for `tsh login`, which never uses the agent. Like tsh, it does not replace an
// unexpired login, even one that the cluster refuses.
func loginCommand() error {
	if loggedIn() && flag.NArg() > 0 {
		return selectCluster(flag.Arg(0))
	}
	if loggedIn() && *requestRoles != "" { // tsh keeps its certificate while it waits for a reviewer.
		fmt.Fprintln(os.Stderr, "Waiting for request approval...")
		awaitFile("approved")
	}
	if !loggedIn() {
		if hasUserFlag {
			fmt.Fprintf(os.Stderr, "WARNING: Ignoring Teleport user (%v) for Single Sign-On (SSO) login.\n", *user)
		}
		if err := login(os.Getenv("TELEPORT_RELAY")); err != nil {
			return err
		}
		if _, err := requestAsUser(cardService(), "approval", *cluster); err != nil {
			return err
		}
	}
	fmt.Printf("> Profile URL: https://%s\n  Logged in as: %s\n", *proxy, *user) // tsh prints this on standard output too.
	return nil
}

// selectCluster gets a certificate for another cluster with a valid login. That needs a signature directly
// on the card, and therefore the PIN.
func selectCluster(name string) error {
	onCard := piv.NewYubiKeyService(hardwarekey.NewStdCLIPrompt())
	_, err := requestAsUser(onCard, "login", *user, name)
	return err
}

// withRelogin runs command, and first logs in if the login has expired. It asks for the PIN on standard
// input.
func withRelogin(command func() error) error {
	if loggedIn() {
		return command()
	}
	if *noRelogin {
		return errors.New("ssh: cert has expired")
	}
	if os.Getenv("TELEPORT_LOGIN_BROWSER") == "none" {
		return errors.New("nobody has opened the link")
	}
	if err := login(""); err != nil {
		return err
	}
	return command()
}

// logOutUser deletes the user's keys and certificates. It leaves the profile, the CAs and known_hosts.
func logOutUser() error {
	fmt.Printf("Logged out %s from %s.\n", *user, *proxy)
	return errors.Join(
		os.RemoveAll(keypaths.SSHDir(home, *proxy, *user)), os.Remove(keypaths.TLSCertPath(home, *proxy, *user)),
		os.Remove(keypaths.UserSSHKeyPath(home, *proxy, *user)), os.Remove(keypaths.UserTLSKeyPath(home, *proxy, *user)))
}

func loggedIn() bool {
	p, err := profile.FromDir(home, *proxy)
	if err != nil {
		return false
	}
	p.Username = *user
	expiry, ok := p.Expiry()
	return ok && time.Now().Before(expiry)
}

// login logs in, by default with single sign-on, for which the user only types the PIN. It stores the
// certificate under the selected cluster, saves the relay, and makes its proxy the current one.
func login(relay string) error {
	unverified := &tls.Config{InsecureSkipVerify: true} // No CA is known yet.
	// tsh asks the proxy for the key policy first, and goes no further without an answer.
	_, err := sendRequest(unverified, "no-pin")
	_, needsPIN := errors.AsType[proxyError](err)
	if err != nil && !needsPIN {
		return err
	}
	if err := showMessageOfTheDay(); err != nil {
		return err
	}
	if needsPIN {
		if err := unlockCard(); err != nil {
			return err
		}
	}
	if err := authenticate(); err != nil {
		return err
	}
	if _, err := sendRequest(unverified, "login", *user, *cluster); err != nil {
		return err
	}
	p, err := profile.FromDir(home, *proxy)
	if err != nil {
		return err
	}
	p.RelayAddr, p.AuthConnector = relay, os.Getenv("TELEPORT_AUTH")
	return p.SaveToDir(home, true)
}

// cachedPINPrompt answers with the PIN that the user typed, because tsh reuses the PIN of a login for that
// login's signatures.
type cachedPINPrompt struct {
	hardwarekey.Prompt
	pin string
}

func (t *cachedPINPrompt) AskPIN(context.Context, hardwarekey.PINPromptRequirement, hardwarekey.ContextualKeyInfo) (string, error) {
	return t.pin, nil
}

var loginPIN = &cachedPINPrompt{Prompt: hardwarekey.NewStdCLIPrompt()}

func cardService() hardwarekey.Service { return piv.NewYubiKeyService(loginPIN) }

// unlockCard asks for the PIN on standard input, verifies it directly on the card, and leaves the card
// unlocked.
func unlockCard() error {
	// At Ctrl-C, tsh is not killed. It cancels the prompt, and exits with 1.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	card, err := opencard.Find(ctx, 0)
	if err != nil {
		return err
	}
	pin, err := hardwarekey.NewStdCLIPrompt().AskPIN(ctx, hardwarekey.PINOptional, hardwarekey.ContextualKeyInfo{})
	if err != nil {
		return err
	}
	if pin == "" { // The prompt returns this if there is no terminal.
		return errors.New("pin cannot be empty")
	}
	loginPIN.pin = pin
	return card.Use(ctx, func(y *yubikey.YubiKey) error { return y.Verify([]byte(pin)) })
}
