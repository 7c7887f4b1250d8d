use crate::BUILT_IN;

#[test]
fn content_keys_of_every_library_are_known() {
    let keys = "gen_ai.input.messages gen_ai.system_instructions gen_ai.tool.call.arguments gen_ai.tool.call.result
        gen_ai.retrieval.query.text gen_ai.retrieval.documents gen_ai.prompt gen_ai.prompt.12.tool_calls.0.id
        gen_ai.event.content llm.input_messages.0.message.content input.value output.value llm.invocation_parameters
        retrieval.documents.0.document.content embedding.embeddings.0.embedding.text reranker.input_documents.1.document.content
        traceloop.entity.input gen_ai.task.input gen_ai.tool.args gen_ai.agent.action.tool_input mcp.request.payload
        ai.prompt ai.response.text ai.response.toolCalls ai.toolCall.args ai.toolCall.result ai.values gen_ai.tool.message
        pydantic_ai.all_messages final_result events request_data logfire.msg langfuse.observation.output
        gcp.vertex.agent.llm_request gcp.vertex.agent.tool_response content message tool.result mlflow.spanInputs
        mlflow.chunk.value llm.openai.messages llm.anthropic.system llm.openai.stringified_raw_response";
    assert_eq!(keys.split_whitespace().filter(|key| !BUILT_IN.is_content_key(key)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn names_ids_and_counts_are_not_content() {
    let keys = "gen_ai.prompt.name gen_ai.output.type gen_ai.response.id gen_ai.system llm.system gen_ai.tool.name
        llm.token_count.prompt llm.token_count.completion_details.reasoning llm.cost.completion gen_ai.usage.input_tokens
        ai.usage.promptTokens gen_ai.evaluation.name gen_ai.workflow.description input.mime_type user.id url.query";
    assert_eq!(keys.split_whitespace().filter(|key| BUILT_IN.is_content_key(key)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_key_is_harmless_if_a_fact_is_its_whole_value_or_it_is_listed() {
    let harmless = "gen_ai.request.model user.id openinference.span.kind traceloop.entity.name input.mime_type
        ai.telemetry.metadata.userId mlflow.chat.tokenUsage";
    assert_eq!(harmless.split_whitespace().find(|key| !BUILT_IN.is_harmless_key(key)), None);
    let others = "metadata ai.response.providerMetadata ai.telemetry.metadata.note gen_ai.workflow.description
        gen_ai.input.messages llm.invocation_parameters mcp.resource.uri thought";
    assert_eq!(others.split_whitespace().find(|key| BUILT_IN.is_harmless_key(key)), None);
}
