package pivagent

import (
	"errors"
	"fmt"
	"time"

	"hwagent/internal/yubikey"
)

// This file has the notifications that ask the user to insert the card and to touch it.

const (
	insertWait = 30 * time.Second
	insertPoll = 100 * time.Millisecond

	touchNotificationDelay = 200 * time.Millisecond
	// A card that refuses sooner than shortestTouchWait has not waited for a touch. A card that
	// refuses after touchTimeout has waited for a touch and got none.
	shortestTouchWait = 500 * time.Millisecond
	touchTimeout      = 14 * time.Second

	notificationLifetime = 20 * time.Second // for a notification that nothing else dismisses
)

// askForTouch shows a notification until dismiss is called. It waits a moment first, because a card
// that was touched recently signs at once.
func (a *Agent) askForTouch(req validRequest, slot checkedSlot) (dismiss func()) {
	if !slot.mayNeedTouch() {
		return func() {}
	}
	shown := make(chan func(), 1)
	timer := time.AfterFunc(touchNotificationDelay, func() {
		shown <- a.prompter(req.Origin).Notify(req.Origin.PID, "Touch your YubiKey", req.Origin.summary()+"\n"+req.card())
	})
	return func() {
		if !timer.Stop() {
			dismiss := <-shown
			dismiss()
		}
	}
}

// asMissedTouch converts the card's refusal into errMissedTouch if the key may need a touch. Call
// it only where a missing PIN cannot be the cause.
func asMissedTouch(err error, slot checkedSlot) error {
	if errors.Is(err, yubikey.ErrNotAllowed) && slot.mayNeedTouch() {
		return errMissedTouch
	}
	return err
}

// notifyBriefly shows a notification that goes away by itself.
func (a *Agent) notifyBriefly(caller int, title, text string) {
	dismiss := a.config.Prompter.Notify(caller, title, text)
	time.AfterFunc(notificationLifetime, dismiss)
}

// askToInsert shows a notification that asks for the card, until dismiss is called.
func (a *Agent) askToInsert(req validRequest) (dismiss func()) {
	title := fmt.Sprintf("Please insert YubiKey %d", req.Serial)
	return a.prompter(req.Origin).Notify(req.Origin.PID, title, req.Origin.Describe())
}
