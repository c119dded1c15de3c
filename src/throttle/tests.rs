//! The throttle against a simulated vendor, on paused time.

use std::{collections::VecDeque, mem, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use super::{queue, schedule::TRANSIT, *};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const FOREVER: Duration = Duration::from_secs(10_000_000);
const ONE_WAY: Duration = Duration::from_millis(10);

/// A throttle, with the limits of one route.
#[derive(Clone)]
struct Limited(Arc<Throttle>, RateLimits);

impl Limited {
    async fn reserve(&self, arrival: Instant, patience: Duration) -> Result<Permit, Denied> {
        Permit::reserve(&self.0, &self.1, Turn { caller: Default::default(), arrival, deadline: arrival + patience })
            .await
    }

    /// Goes through the steps of an attempt whose connection takes `handshake`.
    async fn send(&self, arrival: Instant, patience: Duration, mut handshake: Duration) -> Result<Permit, Denied> {
        loop {
            let mut permit = self.reserve(arrival, patience).await?;
            if !handshake.is_zero() {
                sleep(mem::take(&mut handshake)).await;
            }
            if permit.confirm().await {
                permit.send();
                return Ok(permit);
            }
        }
    }

    fn sharing(&self, limits: &[&str]) -> Self {
        Self(self.0.clone(), limits.iter().map(|limit| limit.parse().unwrap()).collect())
    }
}

fn limited(limits: &[&str]) -> Limited {
    let limited = Limited(Arc::default(), RateLimits::default()).sharing(limits);
    limited.0.configure(std::slice::from_ref(&limited.1), None);
    limited
}

async fn pause(throttle: &Limited, length: Duration) {
    throttle.0.learn(Instant::now(), Feedback::Refused { asked: Some(length) }, &Retry::default()).await;
}

async fn take(throttle: &Limited, patience: Duration) -> Result<Permit, Denied> {
    throttle.send(Instant::now(), patience, Duration::ZERO).await
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Sliding,
    Fixed,
    Bucket,
}

struct Vendor {
    kind: Kind,
    count: usize,
    period: Duration,
    began: Instant,
    admitted: VecDeque<Instant>,
    bucket_full_at: Instant,
    refusals: usize,
}

impl Vendor {
    fn new(kind: Kind, count: usize, period: Duration) -> Arc<Mutex<Self>> {
        let began = Instant::now();
        Arc::new(Mutex::new(Self {
            kind,
            count,
            period,
            began,
            admitted: [].into(),
            bucket_full_at: began,
            refusals: 0,
        }))
    }

    fn admits(&mut self) -> bool {
        let (now, spacing) = (Instant::now(), self.period / self.count as u32);
        let window_of = |at: Instant| (at - self.began).as_millis() / self.period.as_millis();
        let blocker = self.admitted.len().checked_sub(self.count).map(|i| self.admitted[i]);
        let admits = match self.kind {
            Kind::Sliding => blocker.is_none_or(|at| now - at >= self.period),
            Kind::Fixed => blocker.is_none_or(|at| window_of(at) < window_of(now)),
            Kind::Bucket => self.bucket_full_at + spacing <= now + self.period,
        };
        if admits {
            self.admitted.push_back(now);
            self.bucket_full_at = self.bucket_full_at.max(now) + spacing;
        } else {
            self.refusals += 1;
        }
        admits
    }
}

/// Sends `requests` from `callers` as the proxy would. Gives the time taken and the most attempts of one request.
async fn drive(throttle: &Limited, vendor: &Arc<Mutex<Vendor>>, callers: usize, requests: usize) -> (f64, u32) {
    let (began, left, mut tasks) = (Instant::now(), Arc::new(Mutex::new(0..requests)), JoinSet::new());
    for _ in 0..callers {
        let (throttle, vendor, left) = (throttle.clone(), vendor.clone(), left.clone());
        tasks.spawn(async move {
            let (retry, mut most_attempts) = (Retry::default(), 0);
            while left.lock().next().is_some() {
                let arrival = Instant::now();
                for attempt in 1.. {
                    let permit = throttle.send(arrival, FOREVER, Duration::ZERO).await.unwrap();
                    let sent_at = Instant::now();
                    sleep(ONE_WAY.mul_f64(0.5 + fastrand::f64())).await;
                    let admitted = vendor.lock().admits();
                    sleep(ONE_WAY).await;
                    permit.answered(sent_at);
                    if admitted {
                        throttle.0.learn(sent_at, Feedback::Accepted { refill: None }, &retry).await;
                        most_attempts = most_attempts.max(attempt);
                        break;
                    }
                    throttle.0.learn(sent_at, Feedback::Refused { asked: None }, &retry).await;
                    sleep(retry.delay(attempt)).await;
                }
            }
            most_attempts
        });
    }
    let most_attempts = tasks.join_all().await.into_iter().max().unwrap();
    (began.elapsed().as_secs_f64(), most_attempts)
}

/// Prints the table in docs/rate-limits.md under `--nocapture`.
#[tokio::test(start_paused = true)]
async fn an_unknown_limit_is_learned() {
    fastrand::seed(7);
    let per_second = [1, 2, 5, 20, 100, 500].map(|count| (count, SECOND));
    let per_minute = [10, 60, 600].map(|count| (count, MINUTE));
    let mut misses = Vec::new();
    for (count, period) in per_second.into_iter().chain(per_minute) {
        print!("| {} |", format!("{count}/{}s", period.as_secs()).parse::<Limit>().unwrap());
        for callers in [1, 8, 32, 128] {
            let requests = (count * 12).max(callers * 8).max(240);
            // A few callers cannot fill a high limit.
            let round_trips = 2.0 * ONE_WAY.as_secs_f64() * (requests / callers) as f64;
            let ideal = round_trips.max(requests as f64 / count as f64 * period.as_secs_f64());
            let (mut worst_refusals, mut worst_time) = (0, 0.0_f64);
            for kind in [Kind::Sliding, Kind::Fixed, Kind::Bucket] {
                let vendor = Vendor::new(kind, count, period);
                let (took, attempts) = drive(&limited(&[]), &vendor, callers, requests).await;
                let (refusals, time) = (vendor.lock().refusals * 100 / requests, took / ideal);
                if refusals > 30 || time > 1.7 || attempts > if period == SECOND { 8 } else { 10 } {
                    misses.push(format!("{count}/{period:?} {kind:?} {callers}: {refusals}% {time:.2}x {attempts}"));
                }
                (worst_refusals, worst_time) = (worst_refusals.max(refusals), worst_time.max(time));
            }
            print!(" {worst_refusals}, {worst_time:.2}× |");
        }
        println!();
    }
    assert!(misses.is_empty(), "{misses:#?}");
}

#[tokio::test(start_paused = true)]
async fn the_pace_recovers_when_refusals_stop() {
    let (throttle, vendor) = (limited(&[]), Vendor::new(Kind::Sliding, 5, SECOND));
    drive(&throttle, &vendor, 32, 100).await;
    assert!(throttle.0.snapshot().pace.unwrap() < 12.0);

    vendor.lock().count = 1_000_000;
    let (took, _) = drive(&throttle, &vendor, 32, 1000).await;
    assert!(took < 20.0, "{took} s, where the learned pace would take 200");
    drive(&throttle, &vendor, 32, 20_000).await;
    assert!(!throttle.0.may_hold(&throttle.1));
}

#[tokio::test(start_paused = true)]
async fn a_route_that_was_never_refused_pays_nothing() {
    let throttle = limited(&[]);
    let (permit, sent_at) = (take(&throttle, Duration::ZERO).await.unwrap(), Instant::now());
    permit.answered(sent_at);
    throttle.0.learn(sent_at, Feedback::Accepted { refill: None }, &Retry::default()).await;
    assert!(!throttle.0.may_hold(&throttle.1));
}

#[tokio::test(start_paused = true)]
async fn known_limits_hold_in_every_window_and_let_a_burst_through() {
    fastrand::seed(7);
    let vendor = Vendor::new(Kind::Sliding, 1_000_000, SECOND);
    let (took, _) = drive(&limited(&["10/s", "25/minute", "60/3d"]), &vendor, 32, 70).await;
    let Vendor { admitted, began, .. } = &mut *vendor.lock();
    let arrivals = admitted.make_contiguous();
    assert!(arrivals[9] - *began < 2 * ONE_WAY);
    for (count, period) in [(10, SECOND), (25, MINUTE), (60, MINUTE * 60 * 72)] {
        assert!(arrivals.windows(count + 1).all(|run| run[count] - run[0] >= period), "{count}/{period:?}");
    }
    assert!(took < 3.0 * 86_400.0 + 1.0);
}

#[tokio::test(start_paused = true)]
async fn callers_leave_a_pause_in_order_and_gradually() {
    let throttle = limited(&[]);
    pause(&throttle, 5 * SECOND).await;
    let (began, mut tasks) = (Instant::now(), JoinSet::new());
    for caller in 0..5 {
        let throttle = throttle.clone();
        tasks.spawn(async move { take(&throttle, MINUTE).await.map(|_| (caller, began.elapsed().as_millis())) });
        sleep(ONE_WAY).await;
    }
    assert_eq!(tasks.join_all().await, [(0, 5000), (1, 5100), (2, 5200), (3, 5300), (4, 5400)].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_cannot_fit_is_not_begun() {
    let (throttle, began) = (limited(&["1/minute"]), Instant::now());
    take(&throttle, MINUTE).await.unwrap();
    let second = tokio::spawn({
        let throttle = throttle.clone();
        async move { take(&throttle, 2 * MINUTE).await.is_ok() }
    });
    tokio::task::yield_now().await;
    assert_eq!(take(&throttle, 2 * MINUTE).await.err(), Some(Denied::TooLong(2 * MINUTE + TRANSIT)));
    assert_eq!(began.elapsed(), Duration::ZERO);
    assert!(second.await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn a_longer_pause_turns_waiting_callers_away_at_once() {
    let (throttle, began) = (limited(&[]), Instant::now());
    pause(&throttle, 5 * SECOND).await;
    let (one, two, ()) = tokio::join!(take(&throttle, MINUTE), take(&throttle, MINUTE), async {
        sleep(SECOND).await;
        pause(&throttle, 2 * MINUTE).await;
    });
    assert_eq!([one.err(), two.err()], [Some(Denied::TooLong(2 * MINUTE)); 2]);
    assert_eq!(began.elapsed(), SECOND);
}

#[tokio::test(start_paused = true)]
async fn the_queue_is_bounded_and_callers_that_hang_up_leave_it() {
    let (throttle, mut tasks) = (limited(&[]), JoinSet::new());
    pause(&throttle, 5 * SECOND).await;
    for _ in 0..queue::MAX_WAITING {
        let throttle = throttle.clone();
        tasks.spawn(async move { take(&throttle, MINUTE).await.is_ok() });
    }
    sleep(SECOND).await;
    assert_eq!(take(&throttle, MINUTE).await.err(), Some(Denied::QueueFull));
    tasks.shutdown().await;
    let began = Instant::now();
    take(&throttle, MINUTE).await.unwrap();
    assert_eq!(began.elapsed(), 4 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_never_sent_does_not_count() {
    let throttle = limited(&["1/hour"]);
    drop(throttle.reserve(Instant::now(), SECOND).await.unwrap());
    take(&throttle, SECOND).await.unwrap().refund();
    assert!(take(&throttle, SECOND).await.is_ok());
    assert!(take(&throttle, SECOND).await.is_err());
}

/// When each of `count` callers is sent, in milliseconds, if every connection opens 4 s from now.
async fn sent_after_slow_handshakes(throttle: &Limited, count: usize) -> Vec<u128> {
    let (began, mut tasks) = (Instant::now(), JoinSet::new());
    for _ in 0..count {
        let throttle = throttle.clone();
        tasks.spawn(async move {
            loop {
                let mut permit = throttle.reserve(began, MINUTE).await.unwrap();
                sleep_until(began + 4 * SECOND).await;
                if permit.confirm().await {
                    permit.send();
                    permit.answered(Instant::now());
                    return began.elapsed().as_millis();
                }
            }
        });
    }
    tasks.join_all().await
}

#[tokio::test(start_paused = true)]
async fn a_slow_handshake_bunches_nothing() {
    assert_eq!(sent_after_slow_handshakes(&limited(&["2/s"]), 5).await, [4000, 4000, 5000, 5000, 6000]);
    let paced = limited(&[]);
    pause(&paced, SECOND).await;
    assert_eq!(sent_after_slow_handshakes(&paced, 3).await, [4000, 4100, 4200]);
}

#[tokio::test(start_paused = true)]
async fn a_pause_that_begins_during_a_handshake_holds_the_request() {
    for limits in [&[][..], &["9/s"]] {
        let (throttle, began) = (limited(limits), Instant::now());
        let (sent, ()) = tokio::join!(biased; throttle.send(began, MINUTE, SECOND), pause(&throttle, 5 * SECOND));
        assert_eq!((sent.is_ok(), began.elapsed()), (true, 5 * SECOND));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_is_turned_away_only_once_the_permit_before_it_is_used() {
    for is_used in [false, true] {
        let (throttle, began) = (limited(&["1/hour"]), Instant::now());
        let mut first = throttle.reserve(began, MINUTE).await.unwrap();
        let (second, ()) = tokio::join!(take(&throttle, MINUTE), async move {
            sleep(SECOND).await;
            if is_used && first.confirm().await {
                first.send();
            }
        });
        assert_eq!((second.is_ok(), began.elapsed()), (!is_used, SECOND));
    }
}

#[tokio::test(start_paused = true)]
async fn routes_share_the_count_of_a_period_and_keep_their_own_limits() {
    let strict = limited(&["2/hour"]);
    let (loose, free, began) = (strict.sharing(&["3/hour"]), strict.sharing(&[]), Instant::now());
    assert!(take(&loose, SECOND).await.is_ok() && take(&strict, SECOND).await.is_ok());
    let waiting = tokio::spawn(async move { take(&strict, FOREVER).await.is_ok() });
    tokio::task::yield_now().await;
    assert!(take(&free, SECOND).await.is_ok() && take(&loose, SECOND).await.is_ok());
    assert!(take(&loose, SECOND).await.is_err() && !waiting.is_finished());
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn routes_with_different_limits_leave_a_pause_in_order_of_arrival() {
    let (free, mut tasks) = (limited(&[]), JoinSet::new());
    pause(&free, SECOND).await;
    for caller in 0..6 {
        let throttle = free.sharing(if [0, 1, 4].contains(&caller) { &["99/s"] } else { &[] });
        tasks.spawn(async move { take(&throttle, MINUTE).await.map(|_| caller) });
        sleep(ONE_WAY).await;
    }
    assert_eq!(tasks.join_all().await, [0, 1, 2, 3, 4, 5].map(Ok));
}
