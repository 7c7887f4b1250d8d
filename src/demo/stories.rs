//! The invented apps, and what happens in them.

use serde_json::json;

use super::dialect::Dialect;
use super::stage::{App, Stage};

type Story = (App, fn(&mut Stage));

pub const ALL: &[Story] = &[
    (TUTOR, lesson_in_log_records),
    (QUERY_HELPER, chained_responses),
    (RECIPES, visitor_signs_in),
    (RESEARCH, agents_write_a_brief),
    (NOTES, lost_turn),
    (SUPPORT, parcel_is_found),
    (TRIPS, regenerated_reply),
    (SUPPORT, refund_goes_wrong),
];

const SUPPORT: App = App {
    service: "support-desk",
    dialect: Dialect::OpenTelemetry,
    provider: "anthropic",
    model: "claude-sonnet-4-5",
    instructions: "You help the customers of an outdoor shop. Use the tools, and promise nothing that they do not confirm.",
};
const TRIPS: App = App {
    service: "trip-planner",
    dialect: Dialect::OpenInference,
    provider: "openai",
    model: "gpt-4o",
    instructions: "You plan short trips. Check the weather before you suggest anything outdoors.",
};
const RECIPES: App = App {
    service: "recipe-box",
    dialect: Dialect::Vercel,
    provider: "openai.chat",
    model: "gpt-4o-mini",
    instructions: "You suggest simple recipes from what the user has at home.",
};
const RESEARCH: App = App {
    service: "market-research",
    dialect: Dialect::OpenTelemetry,
    provider: "gcp.gemini",
    model: "gemini-2.5-pro",
    instructions: "You edit short briefs. Delegate research and checking, and cite only what comes back.",
};
const QUERY_HELPER: App = App {
    service: "query-helper",
    dialect: Dialect::OpenTelemetry,
    provider: "openai",
    model: "gpt-4.1",
    instructions: "You write PostgreSQL for analysts.",
};
const NOTES: App = App {
    service: "meeting-notes",
    dialect: Dialect::OpenLlmetry,
    provider: "openai",
    model: "gpt-4.1-mini",
    instructions: "You answer questions about the user's meeting notes.",
};
const TUTOR: App = App {
    service: "language-tutor",
    dialect: Dialect::OpenTelemetryEvents,
    provider: "openai",
    model: "gpt-4o-mini",
    instructions: "You are a patient language tutor. Keep answers short.",
};

/// The app names its conversation, and a triage agent looks at each message first.
fn support_turn(stage: &mut Stage, message: &str, agent: &str, work: impl FnOnce(&mut Stage)) {
    if stage.identity.get("user.id").is_none() {
        let user = stage.id("user");
        let session = stage.id("visit");
        let ticket = stage.id("ticket");
        stage.identity = json!({"user.id": user, "session.id": session, "gen_ai.conversation.id": ticket});
    }
    stage.turn(message, |stage| {
        stage.workflow("answer_ticket", |stage| {
            stage.helper("triage", "Name the team for this message.", message, |stage| stage.reply(agent));
            stage.agent(agent, work);
        });
    });
}

fn refund_goes_wrong(stage: &mut Stage) {
    let order = stage.id("A");
    let (item, price) = stage.pick([("tent", 249), ("rain jacket", 129), ("stove", 84)]);
    support_turn(stage, &format!("I was charged twice for my {item}, order {order}."), "billing", |stage| {
        stage.tool("look_up_order", json!({"order": order}), json!({"item": item, "charges": [price, price]}));
        stage.reply(&format!("You are right: there are two charges of ${price} for one {item}. Shall I refund one?"));
    });
    support_turn(stage, "Yes, please.", "billing", |stage| {
        let refund = json!({"order": order, "amount": price});
        stage.tool("issue_refund", refund, json!({"error": "the payment provider timed out"}));
        stage.reply(&format!("Done! The ${price} is on its way back to your card."));
    });
    stage.evaluate("groundedness", 0.1, "The reply confirms a refund, but the tool reported a timeout.");
    stage.rate("thumbs_down", Some("It says refunded, but my account shows no refund."));
    support_turn(stage, "There is no refund in my account.", "escalations", |stage| {
        let case = stage.id("case");
        stage.tool("open_case", json!({"order": order, "priority": "high"}), json!({"case": case}));
        stage.reply(&format!(
            "I am sorry: the refund failed. I opened {case}, and the billing team will finish it today."
        ));
    });
}

fn parcel_is_found(stage: &mut Stage) {
    let order = stage.id("A");
    let day = stage.pick(["Tuesday", "Thursday", "Friday"]);
    support_turn(stage, &format!("Where is order {order}?"), "shipping", |stage| {
        stage.tool("track_parcel", json!({"order": order}), json!({"status": "in transit", "due": day}));
        stage.reply(&format!("It left the warehouse yesterday and is due on {day}."));
    });
    support_turn(stage, "Can I send it back if it does not fit?", "returns", |stage| {
        stage.search("shop-policies");
        stage.reply("Yes. Returns are free for 30 days, as long as the tags are still on.");
    });
    stage.evaluate("groundedness", 0.95, "The reply agrees with the returns policy.");
    stage.rate("thumbs_up", None);
}

/// No conversation ID: the turns are joined by the history that they quote.
fn regenerated_reply(stage: &mut Stage) {
    let (city, indoors) =
        stage.pick([("Porto", "the tile museum"), ("Kyoto", "a tea house"), ("Oslo", "a harbour sauna")]);
    stage.identity = json!({"user.id": stage.id("user")});
    let planner = |stage: &mut Stage, reply: &str| stage.agent("planner", |stage| stage.reply(reply));
    stage.turn(&format!("I have a weekend in {city}. What will the weather be like?"), |stage| {
        stage.agent("planner", |stage| {
            stage.tool("get_forecast", json!({"city": city}), json!({"saturday": "sunny, 19 °C", "sunday": "rain"}));
            stage.reply(&format!("Saturday in {city} will be sunny at 19 °C, and Sunday wet."));
        });
    });
    let question = "Plan both days for me.";
    stage.turn(question, |stage| planner(stage, "Saturday: museums. Sunday: a long walk and a picnic."));
    stage.rate("thumbs_down", Some("A picnic in the rain?"));
    stage.undo();
    let plan = format!(
        "Saturday, in the sun:\n• a walk through the old town\n• a picnic by the water\n\nSunday, indoors:\n• {indoors}\n• a long lunch"
    );
    stage.turn(question, |stage| planner(stage, &plan));
    stage.rate("thumbs_up", None);
    stage.turn("Perfect, thanks!", |stage| planner(stage, &format!("Enjoy {city}, and pack an umbrella.")));
}

/// A rate limit with a retry, an edited question, and a sign-in halfway.
fn visitor_signs_in(stage: &mut Stage) {
    let main = stage.pick(["chickpeas", "lentils", "white beans"]);
    stage.identity = json!({"enduser.pseudo.id": stage.id("visitor")});
    let cook = |stage: &mut Stage, reply: &str| stage.agent("cook", |stage| stage.reply(reply));
    stage.turn(&format!("What can I make with {main}, spinach and a lemon?"), |stage| {
        stage.agent("cook", |stage| {
            stage.fail("RateLimitError", "429: too many requests");
            stage.reply(&format!("A quick stew: soften garlic, simmer the {main}, wilt the spinach and add lemon."));
        });
    });
    stage.turn("How much for two?", |stage| cook(stage, "One can and two handfuls of spinach."));
    stage.undo();
    stage.turn("How much for six?", |stage| cook(stage, "Three cans, 500 g of spinach and the whole lemon."));
    stage.identity["user.id"] = stage.id("user").into();
    stage.turn("Save it to my recipes.", |stage| {
        stage.agent("cook", |stage| {
            stage.tool("save_recipe", json!({"title": format!("Lemony {main}"), "serves": 6}), json!({"saved": true}));
            stage.reply(&format!("Saved as “Lemony {main}”."));
        });
    });
}

/// An editor calls two sub-agents as tools, and the work is a task with an outcome.
fn agents_write_a_brief(stage: &mut Stage) {
    let market = stage.pick(["cargo bikes", "heat pumps", "refurbished phones"]);
    stage.identity = json!({
        "user.id": stage.id("user"), "session.id": stage.id("job"),
        "app.task.id": stage.id("brief"), "app.task.type": "market_brief", "app.task.outcome": "success",
    });
    let finding = format!("Our panel shows sales of {market} up 18% in a year, mostly to small firms.");
    let verdict = "The 18% agrees with the panel data. The share of small firms rests on one survey.";
    stage.turn(&format!("Write a two-line brief on the market for {market}."), |stage| {
        stage.workflow("write_brief", |stage| {
            stage.agent("editor", |stage| {
                stage.tool_with("ask_researcher", json!({"topic": market}), json!(finding), |stage| {
                    stage.helper(
                        "researcher",
                        "Find figures in the archive.",
                        &format!("Research {market}."),
                        |stage| {
                            stage.search("panel-archive");
                            stage.tool("read_report", json!({"report": "panel-q3"}), json!({"growth": 0.18}));
                            stage.reply(&finding);
                        },
                    );
                });
                stage.tool_with("ask_checker", json!({"claim": finding}), json!(verdict), |stage| {
                    stage.helper("fact-checker", "Check the claim.", &finding, |stage| stage.reply(verdict));
                });
                stage.reply(&format!(
                    "Sales of {market} grew 18% in a year.\nSmall firms seem to lead, though only one survey says so."
                ));
            });
        });
    });
    stage.evaluate("citation_accuracy", 0.9, "Both claims trace back to the research, and the weaker one is marked.");
}

/// Each call sends only the new message and names the response before it. The last one fails.
fn chained_responses(stage: &mut Stage) {
    let table = stage.pick(["orders", "signups", "bookings"]);
    stage.identity = json!({"user.id": stage.id("user")});
    stage.chained = true;
    let query = |filter: &str| {
        format!(
            "```sql\nSELECT date_trunc('week', created_at) AS week, count(*)\nFROM {table}{filter}\nGROUP BY 1 ORDER BY 1;\n```"
        )
    };
    stage.turn(&format!("Count {table} by week."), |stage| stage.reply(&query("")));
    stage.turn("Leave out the test accounts.", |stage| {
        stage.reply(&format!("This drops rows where `is_test` is set:\n{}", query("\nWHERE NOT is_test")));
    });
    stage.rate("thumbs_up", Some("Ran the first time."));
    stage.turn("Now do that for every table in the warehouse.", |stage| {
        stage.fail("APITimeoutError", "the request timed out");
    });
}

/// The second turn's trace is lost, and the third turn's prompt fills it in.
fn lost_turn(stage: &mut Stage) {
    let topic = stage.pick(["launch", "pricing", "hiring"]);
    stage.identity = json!({"traceloop.association.properties.user_id": stage.id("user")});
    let scribe = |stage: &mut Stage, reply: &str| stage.agent("scribe", |stage| stage.reply(reply));
    stage.turn(&format!("What did we decide in the {topic} meeting?"), |stage| {
        scribe(stage, &format!("To put off the {topic} plan by two weeks, until the budget is signed."));
    });
    stage.turn("Who has to sign it?", |stage| scribe(stage, "The finance team, by the end of the month."));
    stage.lose_turn();
    stage.turn("Draft a reminder for them.", |stage| {
        scribe(
            stage,
            &format!("Hello! The {topic} plan waits on the budget. Could you sign it by the end of the month?"),
        );
    });
}

/// The messages are log records, and the user really says the same thing twice.
fn lesson_in_log_records(stage: &mut Stage) {
    let (language, thanks, please) = stage.pick([
        ("Japanese", "ありがとう", "お願いします"),
        ("Greek", "ευχαριστώ", "παρακαλώ"),
        ("Arabic", "شكراً", "من فضلك"),
    ]);
    stage.identity = json!({"user.id": stage.id("user")});
    stage.turn(&format!("Teach me some polite {language}."), |stage| {
        stage.reply(&format!("Gladly. Shall we start with how to say thank you in {language}?"));
    });
    stage.turn("yes", |stage| stage.reply(&format!("“Thank you” is {thanks}. Would you like another?")));
    stage.turn("yes", |stage| stage.reply(&format!("“Please” is {please}. That is enough to order a coffee.")));
}
