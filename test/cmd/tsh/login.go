//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/gravitational/teleport/api/profile"
	"github.com/gravitational/teleport/api/utils/keys/hardwarekey"

	"hwagent/internal/command/direct"
	"hwagent/internal/yubikey"
)

func loginCommand() error {
	if !loggedIn() {
		if err := login(); err != nil {
			return err
		}
	}
	fmt.Printf("> Profile URL: https://%s\n  Logged in as: %s\n", *proxy, *user) // on standard output, as tsh has it
	return nil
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

// login is by single sign-on, for which only the PIN has to be typed.
func login() error {
	anyone := &tls.Config{InsecureSkipVerify: true} // there is no CA to go by yet
	// tsh asks the proxy for the key policy first, and goes no further without an answer.
	_, err := ask(anyone, "no-pin")
	if _, needsPIN := errors.AsType[refusal](err); needsPIN {
		err = unlockCard()
	}
	if err != nil {
		return err
	}
	if _, err := ask(anyone, "login "+*user); err != nil {
		return err
	}
	_, err = askAsUser(keyService(), "ping")
	return err
}

// unlockCard asks on standard input, gives the PIN to the card itself, and leaves it unlocked.
func unlockCard() error {
	// At Ctrl-C, tsh is not killed. It cancels the prompt, and exits with 1.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	card, err := direct.Find(ctx, 0)
	if err != nil {
		return err
	}
	pin, err := hardwarekey.NewStdCLIPrompt().AskPIN(ctx, hardwarekey.PINOptional, hardwarekey.ContextualKeyInfo{})
	if err != nil {
		return err
	}
	if pin == "" { // the prompt's answer where there is no terminal
		return errors.New("pin cannot be empty")
	}
	return card.Use(ctx, func(y *yubikey.YubiKey) error { return y.Verify([]byte(pin)) })
}
