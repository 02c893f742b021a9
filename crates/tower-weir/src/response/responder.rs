//! The response that a refusal becomes.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};

use super::headers::RefusedByRule;
use super::refusal::{Format, Refusal, Responder};
use super::{flood, number};
use crate::model::callback::Callback;
use crate::model::decision::Unit;
use crate::model::outcome::Outcome;
use crate::model::reason::Reason;

const PROBLEM_JSON: &str = "application/problem+json";

impl Refusal {
    /// Returns the response of the policy's [`Responder`], with `Retry-After` and the rate-limit
    /// headers.
    pub fn to_response(&self) -> Response<Bytes> {
        self.respond(self.request.as_deref(), false)
    }

    pub(crate) fn respond(&self, request: Option<&Parts>, speaks_grpc: bool) -> Response<Bytes> {
        let mut response = match (request, speaks_grpc) {
            #[cfg(feature = "tonic")]
            (Some(request), true) if super::grpc::is_grpc(request) => {
                super::grpc::respond(self, request)
            }
            _ => match self.usual_response() {
                Some(response) => return response,
                None => self.responder.respond(self, request),
            },
        };
        if let Some(rate_limit) = &self.headers {
            rate_limit.write(&mut response);
        }
        let headers = response.headers_mut();
        if let Some(seconds) = self.seconds() {
            headers
                .entry(RETRY_AFTER)
                .or_insert_with(|| number::value(seconds));
        }
        headers
            .entry(CACHE_CONTROL)
            .or_insert(HeaderValue::from_static("no-store"));
        // An outer login guard must not count this as an attempt. It knows that of a 429, and must
        // be told for any other status.
        if response.status() != StatusCode::TOO_MANY_REQUESTS {
            response.extensions_mut().insert(Outcome::Ignored);
            if self.headers.is_some() {
                response.extensions_mut().insert(RefusedByRule);
            }
        }
        response
    }

    /// Returns the whole response, if this is a 429 with the default body, for too many requests.
    #[inline]
    fn usual_response(&self) -> Option<Response<Bytes>> {
        let is_usual = self.reason() == Reason::RateLimited
            && self.status() == StatusCode::TOO_MANY_REQUESTS
            && matches!(self.responder.0, Format::Json)
            && self.details.is_none()
            && self.headers.iter().all(|it| it.unit == Unit::REQUESTS);
        let seconds = self.told_seconds().filter(|_| is_usual)?;
        let headers = flood::headers(self.headers.as_ref(), seconds);
        let mut response = Response::new(flood::body(seconds, || json(self)));
        (*response.status_mut(), *response.headers_mut()) = (self.status(), headers);
        Some(response)
    }

    /// Returns the status that a tonic client fails with, if the caller's request is a gRPC call.
    #[cfg(feature = "tonic")]
    pub(crate) fn to_grpc_status(&self) -> Option<tonic::Status> {
        super::grpc::is_grpc(self.request.as_deref()?).then(|| super::grpc::status(self))
    }
}

impl Responder {
    /// Returns the default responder, which writes JSON:
    ///
    /// ```json
    /// {"error":"rate_limit_exceeded","message":"Too many requests. Try again in 47 seconds.","retry_after":47}
    /// ```
    pub fn json() -> Self {
        Self(Format::Json)
    }

    /// Returns a responder that writes RFC 9457 problem details, with `error` and `retry_after` as
    /// extension members.
    pub fn problem_details() -> Self {
        Self(Format::ProblemDetails)
    }

    /// Returns a responder that writes [problem details](Self::problem_details) with the problem
    /// types of the IETF's rate-limit draft.
    ///
    /// | Refusal | Type |
    /// | --- | --- |
    /// | By a rule | `quota-exceeded`, with the rules' names in `violated-policies` |
    /// | Any with the status 503, as under overload or while the store is down | `temporary-reduced-capacity` |
    /// | By a block | `abnormal-usage-detected` |
    ///
    /// A [generic](crate::PolicyBuilder::generic) policy names no rule, and calls a block
    /// `quota-exceeded` too.
    pub fn ietf_problem_details() -> Self {
        Self(Format::IetfProblemDetails)
    }

    /// Returns a responder that calls your function for every kind of refusal. For a
    /// [`Caller`](crate::Caller) that was not made from a request, the request is an empty `GET /`.
    ///
    /// ```
    /// use http::Response;
    /// use tower_weir::Responder;
    ///
    /// let plain_text = Responder::from_fn(|refusal, _request| {
    ///     let mut response = Response::new(refusal.to_string());
    ///     *response.status_mut() = refusal.status();
    ///     response
    /// });
    /// ```
    pub fn from_fn<F, B>(respond: F) -> Self
    where
        F: Fn(&Refusal, &Parts) -> Response<B> + Send + Sync + 'static,
        B: Into<Bytes>,
    {
        let respond = move |refusal: &Refusal, request: &Parts| {
            // The closure gets the default responder, so that calling `to_response` does not
            // recurse.
            respond(&refusal.with_default_responder(), request).map(Into::into)
        };
        Self(Format::Custom(Callback(Arc::new(respond))))
    }

    pub(crate) fn describe(&self) -> &'static str {
        match self.0 {
            Format::Json => "JSON",
            Format::ProblemDetails => "problem details",
            Format::IetfProblemDetails => "problem details with the IETF's rate-limit types",
            Format::Custom(_) => "the program's own",
        }
    }

    fn respond(&self, refusal: &Refusal, request: Option<&Parts>) -> Response<Bytes> {
        let (content_type, body) = match (&self.0, request) {
            (Format::Json, _) => ("application/json", json(refusal)),
            (Format::ProblemDetails, _) => (PROBLEM_JSON, problem_details(refusal, None)),
            (Format::IetfProblemDetails, _) => {
                (PROBLEM_JSON, problem_details(refusal, ietf_type(refusal)))
            }
            (Format::Custom(respond), Some(request)) => return respond(refusal, request),
            (Format::Custom(respond), None) => {
                return respond(refusal, &Request::new(()).into_parts().0);
            }
        };
        let mut response = Response::new(body.into());
        *response.status_mut() = refusal.status();
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        response
    }
}

fn json(refusal: &Refusal) -> String {
    let mut body = String::with_capacity(128);
    body.extend([r#"{"error":""#, refusal.reason().code()]);
    if refusal.reason() != Reason::ChallengeRequired {
        body.push_str(r#"","message":""#);
        push_message(&mut body, refusal);
    }
    close(body, refusal)
}

/// `problem` is the name and the title of one of the draft's problem types.
fn problem_details(refusal: &Refusal, problem: Option<(&str, &str)>) -> String {
    let (status, error) = (refusal.status(), refusal.reason().code());
    let mut body = match problem {
        Some((name, title)) => format!(
            r#"{{"type":"https://iana.org/assignments/http-problem-types#{name}","title":"{title}""#
        ),
        None => {
            let title = status.canonical_reason().unwrap_or("Refused");
            format!(r#"{{"type":"about:blank","title":"{title}""#)
        }
    };
    if let rules @ [_, ..] = refusal.violated_rules() {
        body.extend([r#","violated-policies":[""#, &rules.join(r#"",""#), r#""]"#]);
    }
    body.extend([r#","status":"#, status.as_str(), r#","error":""#, error]);
    body.push_str(r#"","detail":""#);
    push_message(&mut body, refusal);
    close(body, refusal)
}

fn ietf_type(refusal: &Refusal) -> Option<(&'static str, &'static str)> {
    match refusal.reason() {
        _ if refusal.status() == StatusCode::SERVICE_UNAVAILABLE => {
            Some(("temporary-reduced-capacity", "Temporary Reduced Capacity"))
        }
        Reason::Blocked if !refusal.generic => {
            Some(("abnormal-usage-detected", "Abnormal Usage Detected"))
        }
        Reason::RateLimited | Reason::Blocked => Some(("quota-exceeded", "Quota Exceeded")),
        _ => None,
    }
}

/// Appends the refusal's message to a JSON string that is open.
#[inline]
fn push_message(body: &mut String, refusal: &Refusal) {
    refusal.write_message(body);
    if let Some(explanation) = refusal.explanation() {
        let quoted = serde_json::Value::from(explanation).to_string();
        body.extend([" ", &quoted[1..quoted.len() - 1]]);
    }
}

/// Ends an object whose last string is still open.
fn close(mut body: String, refusal: &Refusal) -> String {
    body.push('"');
    if let Some(seconds) = refusal.told_seconds() {
        body.extend([r#","retry_after":"#, itoa::Buffer::new().format(seconds)]);
    }
    if let Some(challenge) = refusal.challenge() {
        body.extend([r#","challenge":"#, challenge]);
    }
    body.push('}');
    body
}
