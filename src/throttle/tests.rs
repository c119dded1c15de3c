//! The throttle against a simulated vendor, on paused time.

use std::collections::VecDeque;

use tokio::{task::JoinSet, time::sleep};

use super::*;

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const FOREVER: Duration = Duration::from_secs(10_000_000);
const ONE_WAY: Duration = Duration::from_millis(10);

fn limited(limits: &[&str]) -> Arc<Throttle> {
    let throttle = Arc::new(Throttle::default());
    throttle.configure(limits.iter().map(|limit| limit.parse().unwrap()).collect(), None);
    throttle
}

async fn pause(throttle: &Throttle, permit: Permit, length: Duration) {
    throttle.settle(permit, Outcome::Refused { sent_at: Instant::now(), asked: Some(length) }, &Retry::default()).await;
}

async fn take(throttle: &Throttle, patience: Duration) -> Result<Permit, Denied> {
    throttle.permit(Instant::now(), patience).await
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
async fn drive(throttle: &Arc<Throttle>, vendor: &Arc<Mutex<Vendor>>, callers: usize, requests: usize) -> (f64, u32) {
    let (began, left, mut tasks) = (Instant::now(), Arc::new(Mutex::new(0..requests)), JoinSet::new());
    for _ in 0..callers {
        let (throttle, vendor, left) = (throttle.clone(), vendor.clone(), left.clone());
        tasks.spawn(async move {
            let (retry, mut most_attempts) = (Retry::default(), 0);
            while left.lock().next().is_some() {
                let arrival = Instant::now();
                for attempt in 1.. {
                    let permit = throttle.permit(arrival, FOREVER).await.unwrap();
                    let sent_at = Instant::now();
                    sleep(ONE_WAY.mul_f64(0.5 + fastrand::f64())).await;
                    let admitted = vendor.lock().admits();
                    sleep(ONE_WAY).await;
                    if admitted {
                        throttle.settle(permit, Outcome::Accepted { sent_at, refill: None }, &retry).await;
                        most_attempts = most_attempts.max(attempt);
                        break;
                    }
                    throttle.settle(permit, Outcome::Refused { sent_at, asked: None }, &retry).await;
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
    assert!(throttle.snapshot().pace.unwrap() < 12.0);

    vendor.lock().count = 1_000_000;
    let (took, _) = drive(&throttle, &vendor, 32, 1000).await;
    assert!(took < 20.0, "{took} s, where the learned pace would take 200");
    drive(&throttle, &vendor, 32, 20_000).await;
    assert!(!throttle.engaged.load(Relaxed));
}

#[tokio::test(start_paused = true)]
async fn a_route_that_was_never_refused_pays_nothing() {
    let throttle = limited(&[]);
    let (permit, sent_at) = (take(&throttle, Duration::ZERO).await.unwrap(), Instant::now());
    assert_eq!(permit.waited, Duration::ZERO);
    throttle.settle(permit, Outcome::Accepted { sent_at, refill: None }, &Retry::default()).await;
    assert!(!throttle.engaged.load(Relaxed));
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
    pause(&throttle, take(&throttle, MINUTE).await.unwrap(), 5 * SECOND).await;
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
    let (first, second) = (take(&throttle, MINUTE).await.unwrap(), take(&throttle, MINUTE).await.unwrap());
    pause(&throttle, first, 5 * SECOND).await;
    let (one, two, ()) = tokio::join!(take(&throttle, MINUTE), take(&throttle, MINUTE), async {
        sleep(SECOND).await;
        pause(&throttle, second, 2 * MINUTE).await;
    });
    assert_eq!([one.err(), two.err()], [Some(Denied::TooLong(2 * MINUTE)); 2]);
    assert_eq!(began.elapsed(), SECOND);
}

#[tokio::test(start_paused = true)]
async fn the_queue_is_bounded_and_callers_that_hang_up_leave_it() {
    let (throttle, mut tasks) = (limited(&[]), JoinSet::new());
    pause(&throttle, take(&throttle, MINUTE).await.unwrap(), 5 * SECOND).await;
    for _ in 0..queue::MAX_WAITING {
        let throttle = throttle.clone();
        tasks.spawn(async move { take(&throttle, MINUTE).await.is_ok() });
    }
    sleep(SECOND).await;
    assert_eq!(take(&throttle, MINUTE).await.err(), Some(Denied::QueueFull));
    tasks.shutdown().await;
    assert_eq!(take(&throttle, MINUTE).await.unwrap().waited, 4 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_was_never_sent_does_not_count() {
    let throttle = limited(&["1/hour"]);
    throttle.settle(take(&throttle, SECOND).await.unwrap(), Outcome::Unsent, &Retry::default()).await;
    assert!(take(&throttle, SECOND).await.is_ok());
    assert!(take(&throttle, SECOND).await.is_err());
}
